"""When to leave a rank: one rule for all solvers."""

from __future__ import annotations

ROUND_OFF = 1e-14
# Down here a residual that has stopped falling only flickers, and would never pass the test.
_NEAR_ROUND_OFF = 1e-9


class StoppingRule:
    """Stop when the mean reduction factor of the last `window` sweeps is within `eps_stop` of 1.

    A step that costs many sweeps must gain as much as they would together, or a tenth.
    """

    def __init__(self, eps_stop: float, max_iter: int, window: int) -> None:
        self.eps_stop, self.max_iter, self.window = eps_stop, max_iter, window
        self.residuals: list[float] = []
        self.factors: list[float] = []

    def reason(
        self, residual: float, effort: int = 1, may_stop: bool = True, conclusive: bool = False
    ) -> str | None:
        """Record a step, and return why to stop or None.

        A `conclusive` step leaves far less to gain than it gained, so it stands for the next too.
        """
        if residual <= ROUND_OFF:
            return "round-off"
        if self.residuals:
            effort *= 3 if conclusive else 1
            if effort * self.eps_stop > 0.1:
                effort = max(1, round(0.1 / self.eps_stop))
            factor = residual / self.residuals[-1]
            # One weak step does not fill the window, unless it gained less than a sweep must.
            is_enough = conclusive or abs(1 - factor) < self.eps_stop
            repeats = effort if is_enough else min(effort, (self.window + 1) // 2)
            self.factors += [factor ** (1 / effort)] * repeats
        self.residuals.append(residual)
        if len(self.factors) >= self.window:
            mean = sum(self.factors[-self.window :]) / self.window
            if may_stop and abs(1 - mean) < self.eps_stop:
                return "eps_stop"
            if residual < _NEAR_ROUND_OFF and mean >= 1:
                return "round-off"
        return "max_iter" if len(self.residuals) >= self.max_iter else None
