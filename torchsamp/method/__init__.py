"""The paper's objects: the target, the diffusion, the landscape and the noise."""
