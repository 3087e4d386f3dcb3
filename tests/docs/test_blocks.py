"""Every fenced block in the docs has a test that runs or checks it.

To add a block, have a test read it from its page, and name that test here.
"""

import re

import pytest

from tests.support.docs import PAGES, ROOT, fenced

MANUAL = "docs/test_examples.py::"
SERVICES = "services/test_docs.py::"
CHART = "deploy/test_manual.py::"
TUTORIAL = "real/test_tutorial.py::test_the_tutorial"
NODE = "real/node_clients/test_recipes.py::test_every_example_is_run"
CONFIG = ("yaml", MANUAL + "test_each_config_passes_with_no_warning")
SET_UP = ("sh", SERVICES + "test_the_set_up_batches_an_unchanged_app")

# Each page's blocks in their order, as a language and a test under tests/.
COVERED = {
    "README.md": [
        ("sh", MANUAL + "test_the_make_targets_exist"),
        ("sh", MANUAL + "test_the_first_commands_work"),
    ],
    "docs/architecture.md": [("text", MANUAL + "test_the_diagram_has_every_phase")],
    "docs/base-url.md": [
        ("sh", MANUAL + "test_the_certificate_is_where_the_page_says"),
        *[("yaml", NODE), ("js", NODE)] * 6,
    ],
    "docs/configuration.md": [("console", MANUAL + "test_explain_prints_what_is_shown"), CONFIG],
    "docs/features.md": [("sh", MANUAL + "test_the_group_example_links_two_records")],
    "docs/kubernetes.md": [
        ("sh", CHART + "test_the_pushed_image_is_the_one_that_the_chart_pulls"),
        ("sh", CHART + "test_the_example_app_is_installed"),
        ("yaml", CHART + "test_the_values_give_a_config_that_passes"),
        ("yaml", CHART + "test_the_app_s_container_gets_its_variables"),
        ("sh", CHART + "test_the_gateway_is_installed"),
        *[("yaml", CHART + "test_the_values_give_a_config_that_passes")] * 2,
    ],
    "docs/metrics.md": [("promql", "deploy/test_dashboard.py::test_the_manual_s_query")],
    "docs/rate-limits.md": [CONFIG],
    "docs/run.md": [
        ("sh", MANUAL + "test_the_first_commands_work"),
        *[(kind, MANUAL + "test_the_forward_port_s_variables_work") for kind in ("yaml", "sh")],
    ],
    "docs/tracing.md": [
        ("sh", MANUAL + "test_the_extras_exist"),
        CONFIG,
        ("sh", MANUAL + "test_the_sampler_s_variables_are_followed"),
    ],
    "docs/tutorial.md": [
        *[(kind, TUTORIAL) for kind in ("python", "python", "sh", "console", "console", "yaml")],
        *[("console", TUTORIAL)] * 3,
    ],
    **{page: [SET_UP] for page in PAGES if page.startswith("docs/services/")},
    "docs/services/bulk.md": [SET_UP, ("yaml", SERVICES + "test_the_bulk_write")],
    "docs/services/dataverse.md": [SET_UP, ("python", SERVICES + "test_dataverse_by_base_url")],
    "docs/services/graph.md": [SET_UP, ("python", SERVICES + "test_graph_by_base_url")],
}


@pytest.mark.parametrize("page", sorted({*PAGES, *COVERED}))
def test_each_block_has_a_test(page):
    covered = COVERED.get(page, [])
    found = [language for language, _ in fenced((ROOT / page).read_text())]
    assert found == [language for language, _ in covered], "name a test for each block in COVERED"
    for _, test in covered:
        file, name = test.split("::")
        assert re.search(rf"(?m)^(async )?def {name}\(", (ROOT / "tests" / file).read_text()), test


def test_any_kind_of_fence_is_found():
    text = "```\na\n```\n- item\n  ```sh title\n  b\n  ```\n~~~js\nc\n~~~\n````md\n```\n````\n"
    assert fenced(text) == [("", "a\n"), ("sh", "  b\n"), ("js", "c\n"), ("md", "```\n")]
