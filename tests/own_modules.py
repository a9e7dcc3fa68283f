"""Modules as a user would write them."""

from torch import nn

import latentda as da


class Coder(nn.Module):
    def __init__(self, inputs=2, outputs=1, width=16, regularised=False):
        super().__init__()
        extra = [nn.BatchNorm1d(width), nn.Dropout(0.2)] if regularised else []
        self.layers = nn.Sequential(nn.Linear(inputs, width), *extra, nn.SiLU(), nn.Linear(width, 2 * outputs))

    def forward(self, inputs):
        return self.layers(inputs).chunk(2, 1)


class Images(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, inputs):
        return self.layer(inputs).chunk(2, 1)


def vector_vae(size=2, latents=1, kind=da.VAE, regularised=False, **arguments):
    return kind(
        Coder(size, latents, regularised=regularised), Coder(latents, size, regularised=regularised), **arguments
    )


def field_vae(variables=1):
    """It has a latent site for each 2 × 2 cells."""
    return da.VAE(Images(nn.Conv2d(variables, 4, 2, 2)), Images(nn.ConvTranspose2d(2, 2 * variables, 2, 2)))
