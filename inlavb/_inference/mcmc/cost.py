"""What sampling costs, in nanoseconds of one core as the model's size suggests them. No clock is read."""

from dataclasses import dataclass

from inlavb._inference.mcmc.tuning import Tuning, leaps
from inlavb._model.model import Model


@dataclass(frozen=True)
class Cost:
    """For each chain, a `frame` of the stand-in and a `gradient` of the remainder. The calls are Python's share."""

    frame: float
    gradient: float
    call: float
    quadratic: bool
    gradient_call: float

    @classmethod
    def of(cls, model: Model) -> "Cost":
        rows = sum(block.row_work * len(block.design) for block in model.row_blocks)
        gradient = rows + 15 * model.row_count + 3 * model.analysis.entries + 60 * model.size
        frame = model.work - rows + model.setting_work + 50 * model.row_count + 10 * len(model.pattern)
        call = 1e5 * (len(model.components) + len(model.blocks) + 2)
        gradient_call = 1.5e5 + sum(block.call_work for block in model.blocks)
        return cls(frame * bool(model.hypers.size), gradient, call, model.quadratic, gradient_call)

    @property
    def plain(self) -> float:
        """One chain's iteration in an easy model."""
        return self.frame + self.gradient * (1 if self.quadratic else 3)

    def iteration(self, tuning: Tuning, chains: int, groups: int) -> float:
        local = sum(3 * leaps(step) + 2 for step in tuning.sizes.values()) if "glide" in tuning.sizes else 1
        frames = (tuning.jumps + tuning.local * local) * bool(self.frame) + tuning.hops * (tuning.rivals is not None)
        gradients = 1 if self.quadratic else tuning.steps + 0.3 + min(frames, tuning.jumps + 2)
        proposals = tuning.jumps * tuning.proposal.ceiling * 700 * len(tuning.root)
        each = frames * self.frame + gradients * self.gradient + proposals
        return chains * each + groups * (frames * self.call + gradients * self.gradient_call)
