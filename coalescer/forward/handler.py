"""A request that came by the forward port. Its caller believes that it talks to the host itself."""

from coalescer.batching.handling import Handling
from coalescer.errors import Problem
from coalescer.proxy.handler import Handler


class ForwardHandler(Handler):
    def _tell(self, problem: Problem, handling: Handling) -> None:
        """Where the host gave no answer, any of ours would pass for a sign that it is up."""
        if self._leaves_unanswered(problem):
            self.exchange.hang_up(problem.status)
        else:
            super()._tell(problem, handling)

    def _leaves_unanswered(self, problem: Problem) -> bool:
        # A write that may have run is told so, as many clients repeat one that gets no answer.
        is_read = self.attempt is not None and self.attempt.part.is_read
        is_harmless_break = problem.name == "upstream_broke" and is_read
        return problem.name == "upstream_unreachable" or is_harmless_break
