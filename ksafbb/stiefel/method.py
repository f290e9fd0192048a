"""The parameters of the method. The defaults are the paper's."""

from dataclasses import dataclass

_EARLY_STEPS = 12


@dataclass(frozen=True)
class Method:
    rho: float = 0.25  # picks the direction D_rho: 1/4 is steepest descent in the Euclidean metric
    curve: str = "afbb"  # a key of curves.STIEFEL_CURVES
    damped: bool = False  # g(tau) = tau exp(-tau) / 2 in place of tau / 2
    feasibility_control: bool = True
    memory: int = 0  # secant pairs that bend the direction; 0 gives the paper's alternating BB steps
    early_memory: int | None = None  # fewer pairs in the first steps, where many cost more than they gain
    multisecant: bool = False  # the pairs are kept in 16 bits and used together: see multisecant.py
    length: float = 1.0  # of a column of X: the unit of the first move and of the bounds on a move
    first_step: float | None = None  # tau_0; None means 0.5 / |D_0|
    bounded_start: bool = False  # the first reference value is F(X_0) in place of infinity
    backtrack: float = 0.5  # sigma
    armijo: float = 1e-3  # delta
    patience: int = 3  # L
    shortest_move: float = 1e-8  # epsilon_min, a bound on tau |D|
    longest_move: float = 1e8  # epsilon_max
    longest_step: float = 1e10  # Delta, a bound on tau

    def pairs_at(self, iteration: int) -> int:
        """Return how many L-BFGS pairs to keep at this iteration."""
        early = self.early_memory or self.memory
        return min(self.memory, max(early, iteration - _EARLY_STEPS))

    def safeguard(self, tau: float, direction_norm: float) -> float:
        """Clip a trial step so that cond(J) stays bounded: step 4 of the paper's algorithm."""
        unit = self.length / direction_norm
        return max(self.shortest_move * unit, min(tau, self.longest_move * unit, self.longest_step))
