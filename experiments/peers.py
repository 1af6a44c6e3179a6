"""The dimer in BlackJAX and in Mici, each written as well as we know how."""

import math
import time

import numpy as np

N, WIDTH, BARRIER = 16, 0.35, 2.0
BOX = math.sqrt(N / 0.7)
FIRST, SECOND = np.triu_indices(N, 1)  # the first pair is the dimer
DIFFERENCES = (np.eye(N)[FIRST] - np.eye(N)[SECOND]).astype(np.float32)


def bond(xp, q):
    separation = q[2:4] - q[:2]
    separation = separation - BOX * xp.round(separation / BOX)
    return (xp.sqrt(separation @ separation) - BOX / 4 + WIDTH) / (2 * WIDTH)


def energy(xp, q):
    """Pair differences are one matrix product, which XLA runs much faster than a gather."""
    separation = DIFFERENCES[1:] @ q.reshape(N, 2)
    separation = separation - BOX * xp.round(separation / BOX)
    inverse = 1 / xp.minimum(separation[:, 0] ** 2 + separation[:, 1] ** 2, 2 ** (1 / 3))
    return xp.sum((2 * inverse * inverse * inverse - 1) ** 2) + BARRIER * (1 - (2 * bond(xp, q) - 1) ** 2) ** 2


def steps_per_effective_sample(upper, steps):
    """From each replica's share of time in the upper state, as torchsamp measures it."""
    return steps * upper.var(ddof=1) / (upper.mean() * (1 - upper.mean()))


class BlackJax:
    """`vmap` and `scan`, over tiles that stay in cache, with one XLA device to each core."""

    def __init__(self, name, positions, tile):
        import blackjax
        import jax
        import jax.numpy as jnp

        def density(q):
            return -energy(jnp, q)

        self.leaps = 50 if name == "hmc" else 1
        self.algorithm = algorithm = {
            "mala": lambda: blackjax.mala(density, 1e-3),
            # The step and the friction that torchsamp's tuner finds for D = I, and Neal's drift.
            "ghmc": lambda: blackjax.ghmc(density, 0.025, jnp.ones(2 * N), 0.045, 0.02),
            "hmc": lambda: blackjax.hmc(density, 0.02, jnp.ones(2 * N), self.leaps),
        }[name]()
        self.jax, self.key = jax, jax.random.key(0)
        shape = jax.local_device_count(), -1, min(tile, len(positions) // jax.local_device_count())
        start = (lambda q, key: algorithm.init(q, key)) if name == "ghmc" else (lambda q, key: algorithm.init(q))
        states = jax.vmap(start)(positions.reshape(len(positions), -1), jax.random.split(self.key, len(positions)))
        self.states = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), states)
        self.shape = self.states.position.shape[:3]

        def chain(state, key):
            def step(carry, key):
                state, _ = algorithm.step(key, carry[0])
                return (state, carry[1] + (bond(jnp, state.position) > 0.5)), None

            return jax.lax.scan(step, (state, 0), jax.random.split(key, 100 // self.leaps))[0]

        self.hundred = jax.pmap(lambda states, keys: jax.lax.map(lambda x: jax.vmap(chain)(*x), (states, keys)))
        self.run(100)

    def run(self, steps):
        """Gradient evaluations a second over all replicas, and those per effective sample."""
        upper, started = 0, time.perf_counter()
        for _ in range(steps // 100):
            self.key, key = self.jax.random.split(self.key)
            self.states, count = self.hundred(self.states, self.jax.random.split(key, self.shape))
            upper = upper + count
        upper = np.asarray(upper).ravel() * self.leaps / steps
        return len(upper) * steps / (time.perf_counter() - started), steps_per_effective_sample(upper, steps)


def mici_steps_per_second(position, z, log_factor, step_size, steps):
    """Mici's Riemannian HMC on one chain, with the metric D⁻¹ and its derivative compiled by JAX."""
    import jax
    import jax.numpy as jnp
    import mici

    def metric(q):
        value, gradient = jax.value_and_grad(lambda x: bond(jnp, x))(q)
        factor = jnp.exp(jnp.interp(value, z, log_factor))
        return jnp.eye(2 * N) + (1 / factor - 1) * jnp.outer(gradient, gradient) / (gradient @ gradient)

    def on_host(function):
        compiled = jax.jit(function)
        return lambda *arrays: np.asarray(compiled(*arrays))

    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        pull_back = on_host(lambda q, cotangent: jax.vjp(metric, q)[1](cotangent)[0])
        system = mici.systems.DenseRiemannianMetricSystem(
            on_host(lambda q: energy(jnp, q)),
            on_host(metric),
            vjp_metric_func=lambda q: lambda cotangent: pull_back(q, cotangent),
            grad_neg_log_dens=on_host(jax.grad(lambda q: energy(jnp, q))),
        )
        # The same tolerances as torchsamp's in float32, in absolute units.
        integrator = mici.integrators.ImplicitLeapfrogIntegrator(
            system, step_size, reverse_check_tol=2e-3, fixed_point_solver_kwargs={"convergence_tol": 2e-4}
        )
        sampler = mici.samplers.StaticMetropolisHMC(system, integrator, np.random.default_rng(0), n_step=1)
        for count in (2, steps):  # the first compiles
            started = time.perf_counter()
            sampler.sample_chains(0, count, [position.ravel().astype(float)], adapters=[], display_progress=False)
    return steps / (time.perf_counter() - started)
