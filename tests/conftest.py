import gc
import importlib.metadata
import os

from tests.fixtures import cli, public_data  # noqa: F401

# The suite's time goes in compiling small programs that then run once, so compile them roughly.
# The tuned path sets its own level, and is tested as users get it.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

# Tracing makes millions of small objects. At the usual threshold, collecting takes 5% of the run.
gc.set_threshold(50_000)
