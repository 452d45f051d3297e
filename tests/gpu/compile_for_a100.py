"""Compiles training and evaluation for A100 cards, with no GPU, and prints what it finds as JSON.

Usage: python compile_for_a100.py ENV BACKEND CARDS SEEDS. It needs JAX's CUDA plugin.
"""

import dataclasses
import json
import re
import sys
from unittest import mock

import jax
import numpy as np
from jax._src import compiler
from jax._src.interpreters import mlir
from jax.experimental import topologies

from evo_jax.algorithms.targets.dial import at_position
from evo_jax.commands.controllers import with_controller
from evo_jax.commands.training.choices import settle, with_policy_inputs
from evo_jax.episodes import engines
from evo_jax.episodes.arena import Arena
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.opening import open_source
from evo_jax.training import memory, trainer
from evo_jax.training.devices import Placement
from evo_jax.training.learners import load_algorithm

# The card's published figures, in the form that XLA reads.
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42_331_013_120,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}


def cards(count):
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    card = (
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 9 } '
        'device_description_str: "NVIDIA A100-SXM4-40GB"'
    )
    layout = f"1x1x{count}"
    return topologies.get_topology_desc("a100", "cuda", target_config=card, topology=layout).devices


def waits(program, name=None, repeats=1):
    """Each loop of unknown length and each branch, with how often a call of `program` meets it.

    A GPU sends the condition of these to the host. Returns pairs of a source name and a count.
    """
    name = name or re.search(r"^ENTRY %?(\S+)", program, re.M)[1]
    body = re.search(rf"^(?:ENTRY )?%?{re.escape(name)} .*?^}}", program, re.M | re.S)[0]
    for line in body.splitlines():
        if re.search(r" (while|conditional|call)\(", line):
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if not trips and " call(" not in line:
                yield "".join(re.findall(r'op_name="([^"]*)"', line)), repeats
            for inner in re.findall(r"(?:body|to_apply)=%?([\w.-]+)", line):
                yield from waits(program, inner, repeats * (int(trips[1]) if trips else 1))


def findings(traced, options):
    compiled = traced.lower().compile(options)
    program, sizes = compiled.as_text(), compiled.memory_analysis()
    used = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return {
        "bytes": used - sizes.alias_size_in_bytes,
        "waits": list(waits(program)),
        "callbacks": len(re.findall(r'custom_call_target="[^"]*callback', program)),
        "transfers": len(re.findall(r" (infeed|outfeed|send|recv)\(|S\(5\)", program)),
        "collectives": len(re.findall(r" all-(reduce|gather)(-start)?\(", program)),
    }


def evaluation(source, policies):
    policy = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), policies)
    controller, rules = Arena(source).sampling(at_position(policy, 0.0)), Arena(source).rules
    placement = Placement.for_episodes()

    def abstract(tree):
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(
                np.shape(x), np.result_type(x), sharding=placement.replicated
            ),
            tree,
        )

    if source.on_host:  # The host steps the simulator between two calls of the policy.
        start = (
            np.zeros((64, source.spec.observation_size), np.float32),
            np.zeros(64, np.uint32),
            np.zeros(64, bool),
        )
        lanes = engines._host_restarted.eval_shape(
            source.spec, rules, None, controller.start(0), start
        )
        traced = engines._acted.trace(source.spec, rules, *abstract((controller, lanes)))
        return findings(traced, placement.compiler_options()) | {"width": 64}
    engine = engines.DeviceEngine(source.pure, rules, controller)
    advance, arguments = engine.advancing(100, 0)
    return findings(advance.trace(*abstract(arguments)), None) | {"width": engine.width}


def main(env, backend, seeds):
    settings = {"env": env, "backend": backend, "seeds": range(seeds), "total_steps": 1e8}
    settings |= {"cost_limit": 25}
    settings |= {"memory": True, "controller": "mixed:timid"} if env == "mixed:Gamble" else {}
    job = resolve(settings | {"algo": "target_ppo", "violation_target": 0.01})
    with open_source(job, 32 * seeds, None, job.total_steps) as source:
        source = with_controller(job, source)
        job = settle(job, source)
        spec = dataclasses.replace(source.spec, correction=job.correction or 0.0)
        source = with_policy_inputs(dataclasses.replace(source, spec=spec), job, ())
        hyper, algorithm = job.hyper, load_algorithm(job)
        placement = Placement.choose(seeds, source.on_host, hyper.num_envs)
        with source.batched(seeds * hyper.num_envs) as batch:
            run = algorithm, batch, placement, hyper
            shapes = trainer.trace_init(*run).out_info
            epoch = findings(trainer.trace_epoch(*run, shapes), placement.compiler_options())
        estimate = sum(memory.estimate(job, source.spec, source.backend, placement).values())
        epoch |= {"estimate": estimate / len(placement.devices), "width": hyper.num_envs}
        found = {"cards": len(placement.devices), "training": epoch}
        return found | {"evaluation": evaluation(source, shapes.learner.policy)}


if __name__ == "__main__":
    devices, build = cards(int(sys.argv[3])), compiler.backend_compile_and_load
    with (
        mock.patch("jax.local_devices", lambda: list(devices)),
        mock.patch("jax.default_backend", lambda: "gpu"),
        # A client that only compiles takes no Python functions. Calls to them are still emitted.
        mock.patch.object(mlir.ModuleContext, "get_backend", lambda *_, **__: devices[0].client),
        mock.patch.object(compiler, "backend_compile_and_load", lambda *a: build(*a[:-1], ())),
    ):
        print(json.dumps(main(sys.argv[1], sys.argv[2], int(sys.argv[4]))))
