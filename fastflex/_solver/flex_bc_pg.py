"""FLEX-BC-PG, the paper's algorithm for Ψ(x) = f(x) + Σ g_ℓ(x_ℓ).

    for n = 0, 1, …
        the schedule names the active blocks, Iⁿ = {ℓ : ε_ℓⁿ = 1}
        for ℓ = 1, …, L, all from the same xⁿ
            x_ℓⁿ⁺¹ = x_ℓⁿ + ε_ℓⁿ (prox of τ_ℓⁿ g_ℓ at x_ℓⁿ - τ_ℓⁿ ∇_ℓ f(xⁿ)  -  x_ℓⁿ)

Every limit point is critical if each block is in any K consecutive sets, and τ_ℓⁿ < 1/β for the
Lipschitz constant β of ∇f along Iⁿ. Without `accelerate` there are no proposals and no inertia.
"""

from fastflex._solver.sets import Sets
from fastflex._solver.stepper import ProximalStepper
from fastflex._support.checks import Array


class FlexBCPG(ProximalStepper):
    """`workspace` keeps x, f and ∇f, and `forward` holds g and takes its prox."""

    def advance(self, sets: Sets, opens_cycle: bool) -> None:
        f = self.workspace
        for proposal in self.proposals:
            if proposal.due(sets, opens_cycle):
                proposal.attempt(f.active(f.everything))
        if not f.sweep(sets):  # The same loop in compiled code, for many small blocks.
            for blocks in sets:
                self.step(blocks)

    def step(self, blocks: Array) -> None:
        """xⁿ → xⁿ⁺¹, for Iⁿ = `blocks`."""
        f, g, tau = self.workspace, self.forward, self.workspace.steps
        active = f.active(blocks)
        f.prepare(active)  # ∇_ℓ f(xⁿ), for ℓ in Iⁿ
        if f.options.accelerate and self.inertia.attempt(active):
            return
        while True:
            g.aim(active)  # τ_ℓⁿ
            if tau.searching:
                f.remember(active)
            move = g.take(active)  # x_ℓ ← prox of τ_ℓⁿ g_ℓ at x_ℓ - τ_ℓⁿ ∇_ℓ f(xⁿ)
            if tau.holds(blocks, move):  # Always, unless β is unknown and τ is backtracked.
                return g.commit(active, move)
            f.undo(active)
