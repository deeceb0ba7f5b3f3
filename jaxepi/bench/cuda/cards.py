"""The cards that can be compiled for, by the figures of their data sheets."""

import dataclasses


@dataclasses.dataclass
class Card:
    """`lanes` are the float32 and float64 units of one multiprocessor, which are its `cores`."""

    name: str
    capability: tuple[int, int]
    cores: int
    lanes: dict[str, int]
    gigahertz: float
    bytes_a_second: float
    memory: int
    cache: int
    shared_memory: int
    threads: int

    # With these two, a card stands in for one of `jax.local_devices()` when a sweep is sized.
    platform: str = "gpu"

    def memory_stats(self) -> dict[str, int]:
        """JAX takes three quarters of a card's memory."""
        return {"bytes_limit": self.memory * 3 // 4}

    def most_steps_a_second(self, operations: float, bytes_: float, dtype: str) -> float:
        """The roofline, at which arithmetic or memory is full. A multiply-add is two operations."""
        arithmetic = 2e9 * self.gigahertz * self.cores * self.lanes[dtype]
        return 1 / max(operations / arithmetic, bytes_ / self.bytes_a_second)

    def target_config(self) -> str:
        """XLA's `GpuTargetConfigProto`, as text."""
        return f"""
            platform_name: "CUDA" device_description_str: "{self.name}"
            dnn_version_info {{ major: 9 minor: 10 }}
            gpu_device_info {{
              cuda_compute_capability {{ major: {self.capability[0]} minor: {self.capability[1]} }}
              core_count: {self.cores} fpus_per_core: {self.lanes["float32"]}
              clock_rate_ghz: {self.gigahertz} memory_bandwidth: {self.bytes_a_second:.0f}
              device_memory_size: {self.memory} l2_cache_size: {self.cache}
              threads_per_warp: 32 threads_per_block_limit: 1024
              threads_per_core_limit: {self.threads}
              registers_per_core_limit: 65536 registers_per_block_limit: 65536
              shared_memory_per_block: 49152 shared_memory_per_core: {self.shared_memory}
              shared_memory_per_block_optin: {self.shared_memory - 1024}
              block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
            }}"""


_KB, _MB, _GB = 2**10, 2**20, 2**30
# fmt: off
CARDS = {
    "a100": Card("A100 SXM 80 GB", (8, 0), 108, {"float32": 64, "float64": 32},
                 1.41, 2039e9, 80 * _GB, 40 * _MB, 164 * _KB, 2048),
    "h100": Card("H100 SXM", (9, 0), 132, {"float32": 128, "float64": 64},
                 1.98, 3352e9, 80 * _GB, 50 * _MB, 228 * _KB, 2048),
    "rtx4090": Card("GeForce RTX 4090", (8, 9), 128, {"float32": 128, "float64": 2},
                    2.52, 1008e9, 24 * _GB, 72 * _MB, 100 * _KB, 1536),
}
# fmt: on
