import os

from hypothesis import settings

# The matrices are tiny; BLAS threads would only fight the other test worker for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
