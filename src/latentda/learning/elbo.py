"""The two terms of the γ-annealed negative ELBO (Pasmans et al. 2025, section 2.1)."""

from torch import Tensor

__all__ = ["annealed_reconstruction", "kl_divergence"]


def kl_divergence(mean: Tensor, log_var: Tensor) -> Tensor:
    """½ Σ [μ² + σ² − ln σ² − 1], the divergence of the encoder from N(0, I): (*, latent) to (*)."""
    return 0.5 * (mean * mean + log_var.expm1() - log_var).sum(-1)


def annealed_reconstruction(
    residual: Tensor, log_var: Tensor, gamma: float | Tensor, reference: float | Tensor
) -> Tensor:
    """½ Σ [v′ + (x − μ)² e^(−v′) + (v′ − v)²] with v′ = (1 − γ) v + γ v_ref: (*, state) to (*).

    At γ = 0 this is −ln N(x; μ, e^v), less the constant ½ ln 2π per variable.

    Args:
        residual: x − μ.
        log_var: v, the decoder's log variance.
        reference: v_ref.
    """
    pull = gamma * (reference - log_var)
    annealed = log_var + pull
    return 0.5 * (annealed + residual * residual / annealed.exp() + pull * pull).sum(-1)
