"""The chart's `rateLimitStore` values."""


def test_the_url_comes_from_a_secret_and_stays_out_of_the_config(gateway):
    manifests = gateway.render({"rateLimitStore": {"secretName": "redis"}})
    assert manifests.config["rate_limit_store"] == "${RATE_LIMIT_STORE}"
    reference = {"secretKeyRef": {"name": "redis", "key": "url"}}
    assert manifests.proxy["env"] == [{"name": "RATE_LIMIT_STORE", "valueFrom": reference}]


def test_there_is_none_by_default_or_for_values_kept_from_an_older_release(gateway):
    for values in ({}, {"rateLimitStore": None}):
        assert "rate_limit_store" not in gateway.render(values).config
