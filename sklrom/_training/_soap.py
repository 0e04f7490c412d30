"""The SOAP optimiser: Adam in the eigenbasis of Shampoo's preconditioner.

N. Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam", arXiv:2409.11321.

The nets here are small, so a step costs what its calls cost, not its arithmetic. This version
therefore views each weight as one matrix, updates weights of equal shape in one batched call,
and keeps the momentum in the rotated basis.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

# In short trainings on Burgers, Adam's usual (0.9, 0.999) raise the validation error by 20%.
_BETAS = (0.95, 0.99)
# It only keeps a weight whose gradient has always been zero from dividing by zero.
_EPSILON = 1e-12
# A new basis can turn the momentum into a direction whose variance is still tiny.
_LARGEST_UPDATE = 2.0
# A basis costs the cube of its side to refresh. This admits a dense layer on 16 cells of 32
# filters.
_LONGEST_ROTATED_SIDE = 520
_STATE = ("mean", "square", "gram", "basis")


class _Stack:
    """The state of parameters that share a shape, stacked as (n_parameters, rows, columns)."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        first = parameters[0]
        is_matrix = first.ndim > 1
        self.shape = (len(parameters), len(first) if is_matrix else 1, -1)
        self.mean = first.new_zeros(len(parameters), first.numel()).view(self.shape)
        self.square = torch.zeros_like(self.mean)
        self.gram = {
            axis: first.new_zeros(len(parameters), side, side)
            for axis, side in ((1, self.mean.shape[1]), (2, self.mean.shape[2]))
            if is_matrix and 1 < side <= _LONGEST_ROTATED_SIDE
        }
        self.basis: dict[int, Tensor] = {}

    def rotate(self, values: Tensor) -> Tensor:
        for axis, basis in self.basis.items():
            values = torch.bmm(basis.mT, values) if axis == 1 else torch.bmm(values, basis)
        return values

    def unrotate(self, values: Tensor) -> Tensor:
        for axis, basis in self.basis.items():
            values = torch.bmm(basis, values) if axis == 1 else torch.bmm(values, basis.mT)
        return values

    def refresh_basis(self) -> None:
        """Move each basis one power iteration towards the eigenvectors of its Gram matrix."""
        mean = self.unrotate(self.mean)
        for axis, gram in self.gram.items():
            # The shift keeps the factorisations clear of denormals where the rank is low.
            size = gram.diagonal(dim1=1, dim2=2).amax(1)[:, None, None].clamp_min(1e-30)
            gram = torch.nan_to_num(gram / size)
            gram.diagonal(dim1=1, dim2=2).add_(1e-7)
            if axis not in self.basis:
                # Some devices have no float64, and no factorisations.
                vectors = np.linalg.eigh(gram.cpu().numpy().astype(float))[1]
                self.basis[axis] = gram.new_tensor(vectors[..., ::-1].astype(np.float32))
                continue
            product = gram @ self.basis[axis]
            order = (product * self.basis[axis]).sum(1).argsort(dim=1, descending=True)
            along = order[:, :, None] if axis == 1 else order[:, None, :]
            self.square = self.square.take_along_dim(along, axis)
            product = product.take_along_dim(order[:, None, :], 2)
            self.basis[axis] = torch.linalg.qr(product.cpu())[0].to(gram.device)
        self.mean = self.rotate(mean)

    def step(self, group: dict[str, Any]) -> None:
        count, rate, betas = group["count"], group["lr"], group["betas"]
        if all(p.grad is None for p in self.parameters):
            return
        gradient = torch.stack(
            [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        )
        gradient = gradient.reshape(self.shape)
        for axis, gram in self.gram.items():
            factors = (gradient, gradient.mT) if axis == 1 else (gradient.mT, gradient)
            gram.baddbmm_(*factors, beta=betas[1])
        if count <= 8 or count % (10 if count < 100 else 30) == 0:
            self.refresh_basis()
        rotated = self.rotate(gradient)
        self.mean.lerp_(rotated, 1 - betas[0])
        self.square.mul_(betas[1]).addcmul_(rotated, rotated, value=1 - betas[1])
        update = self.mean / self.square.sqrt().add_(_EPSILON)
        update = self.unrotate(update.clamp_(-_LARGEST_UPDATE, _LARGEST_UPDATE))
        unbiased = rate * (1 - betas[1] ** count) ** 0.5 / (1 - betas[0] ** count)
        for parameter, change in zip(self.parameters, update, strict=True):
            if parameter.grad is None:
                continue
            if group["weight_decay"]:
                parameter.mul_(1 - rate * group["weight_decay"])
            parameter.add_(change.reshape(parameter.shape), alpha=-unbiased)


class SOAP(torch.optim.Optimizer):
    """SOAP with decoupled weight decay. A parameter without a gradient stays as it is."""

    def __init__(self, params: Iterable[Any], lr: float = 3e-3, weight_decay: float = 0.0) -> None:
        # torch's cyclic schedulers look for `betas`, and vary the first.
        defaults = {"lr": lr, "betas": _BETAS, "weight_decay": weight_decay, "count": 0}
        super().__init__(params, defaults)
        self._stacks = []
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for parameter in group["params"]:
                by_shape[parameter.shape].append(parameter)
            self._stacks.append([_Stack(same) for same in by_shape.values()])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_stacks": self._stacks}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group, stacks in zip(self.param_groups, self._stacks, strict=True):
            group["count"] += 1
            for stack in stacks:
                stack.step(group)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Give all that a later `load_state_dict` needs to go on exactly."""
        stacks = [{name: getattr(stack, name) for name in _STATE} for stack in chain(*self._stacks)]
        return {**super().state_dict(), "stacks": stacks}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from what `state_dict` gave."""
        super().load_state_dict(state_dict)
        for stack, saved in zip(chain(*self._stacks), state_dict["stacks"], strict=True):
            like = stack.mean
            stack.mean, stack.square = saved["mean"].to(like), saved["square"].to(like)
            stack.gram = {axis: gram.to(like) for axis, gram in saved["gram"].items()}
            stack.basis = {axis: basis.to(like) for axis, basis in saved["basis"].items()}
