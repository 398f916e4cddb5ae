"""How long the first call of `minimize` takes, each time in a new process.

The simulators are in MuJoCo MJX, and a linear policy steers them for 50 steps: a pendulum, and a
chain of four links that can hit the floor and a box. "Cached" is a second process that finds JAX's
persistent compilation cache as the first one left it.
"""

import argparse
import statistics
import tempfile
import time

from harness.markdown import print_header, print_row
from harness.timing import fresh_process, start_jax
from harness.workload import HIGH, LOW, rosenbrock

LINK = '<body pos="0 0 -0.5"><joint axis="0 1 0" name="{}"/><geom fromto="0 0 0 0 0 -0.4"/>'
MODEL = """
<mujoco>
  <default><geom type="capsule" size="0.05"/><motor gear="20"/></default>
  <worldbody>{}</worldbody>
  <actuator><motor joint="0"/></actuator>
</mujoco>
"""
SCENES = {
    "pendulum": LINK.format(0) + "</body>",
    "chain": '<geom type="plane" size="9 9 1" pos="0 0 -2.4"/>'
    + '<body pos="1 0 -2"><freejoint/><geom type="box" size="0.2 0.2 0.2"/></body>'
    + "".join(map(LINK.format, range(4)))
    + "</body>" * 4,
}


def simulator(scene: str):
    import jax
    import jax.numpy as jnp
    import mujoco
    from mujoco import mjx

    model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL.format(SCENES[scene])))
    start = mjx.make_data(model)

    def cost(gains):
        def step(data, _):
            seen = jnp.stack([jnp.cos(data.qpos[-1]), jnp.sin(data.qpos[-1]), data.qvel[-1]])
            data = mjx.step(model, data.replace(ctrl=jnp.tanh(gains @ seen)[None]))
            return data, jnp.cos(data.qpos[-1])

        return jax.lax.scan(step, start, length=50)[1].mean()

    return cost


def seconds(case: str, cache: str | None = None) -> float:
    start_jax("float32", cache)
    import jax

    import jaxde

    fun, dimension = (simulator(case.split()[-1]), 3) if "MJX" in case else (rosenbrock, 10)
    options = {"trials": 256} if "256" in case else {}
    options |= {"algorithm": jaxde.DE()} if "DE" in case else {}
    options |= {"max_evaluations": 10_000} if "short" in case else {}
    space, began = jaxde.Real(LOW, HIGH, shape=dimension), time.perf_counter()
    if "edit" in case:
        jax.block_until_ready(jaxde.minimize(fun, space, max_evaluations=10_000))
        edited, began = lambda x: fun(x) + abs(x[0] - 1), time.perf_counter()
        jax.block_until_ready(jaxde.minimize(edited, space, max_evaluations=10_000))
    elif "vmap" in case:
        jax.block_until_ready(jax.jit(jax.vmap(fun))(jax.numpy.ones((8, dimension))))
    else:  # the target ends the search at once, so all of the time goes to getting ready
        jax.block_until_ready(jaxde.minimize(fun, space, target=1e30, **options))
    return time.perf_counter() - began


def in_new_process(case: str, cache: str | None = None) -> float:
    with fresh_process() as process:
        return process.submit(seconds, case, cache).result()


def main() -> None:
    pairs = {
        "one": ("Auto", "DE"),
        "short": ("Auto, a short run", "DE"),
        "edit": ("Auto, 10,000 evaluations after an edit", "DE"),
        "batch": ("Auto, 256 trials", "DE, 256 trials"),
    } | {name: (f"Auto, MJX {name}", f"jit(vmap(fun)), MJX {name}") for name in SCENES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=pairs, default=list(pairs))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print_header("Call", "s", "Against", "s", "Ratio", "Cached, s")
    for case, peer in map(pairs.get, options.cases):
        times = [(in_new_process(case), in_new_process(peer)) for _ in range(options.repeats)]
        own, other = map(statistics.median, zip(*times, strict=True))
        with tempfile.TemporaryDirectory() as cache:
            _, cached = (in_new_process(case, cache) for _ in range(2))
        print_row(case, f"{own:.1f}", peer, f"{other:.1f}", f"{own / other:.2f}", f"{cached:.1f}")


if __name__ == "__main__":
    main()
