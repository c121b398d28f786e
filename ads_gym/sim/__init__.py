"""The compiled simulator: arrivals, matching, clicks and the ledger. It does not use Gymnasium.

One `Simulator` holds any number of replicas of a `Task`, which is a market with an env's settings.
A *kernel* is a function that Numba compiles and Python calls, and one kernel call steps every
replica. Start reading at `stepping.step`. `records` defines the arrays that kernels use, and
`tables` fills them from a market. Kernels check no indices or types, so `Simulator` and `Matcher`
validate all their input. The results must equal those of `tests/reference.py`.

**Random numbers** (`draws`) are SplitMix64 outputs, addressed by episode, purpose and time. No
generator state advances, so actions, threads and the number of steps in a cycle cannot shift later
draws. Keywords are sampled from alias tables, and a log is shuffled by a Feistel permutation, so
the cost of a draw does not grow with the market. Seeded trajectories are part of an env's id:
changing them requires a new version, such as `-v1`, unless it corrects a wrong result.

**Matching** (`matching`) is exact. It uses closed forms for one or two page slots, and shortest
augmenting paths for more. The action is fixed within a step, so each keyword that arrives is
matched once. Under hard budgets, it is matched again when one of its ads runs out of budget.

**The ledger** (`ledger`) counts money units, or impressions, in 64-bit integers, so the accounts
are exact. An env whose episode could overflow them is refused when it is made.

**Threads** (`threads`) claim replicas from an atomic counter, in a kernel that has released the
GIL. Numba's own thread pools are avoided because they do not survive a fork. A worker thread spins
briefly after a step, because waking it costs as much as a short step. Steps are timed with and
without the workers, and are shared only while that is faster.

**Compilation** (`compiling`) happens once for all settings. The result is cached beside the
package, in the user's cache folder, or in `NUMBA_CACHE_DIR` if that is set. The cache key includes
a digest of this whole package, because Numba misses edits to a called function in another file. A
damaged cache is rebuilt, and without a writable folder each process compiles again.
`NUMBA_DISABLE_JIT` does not apply to the simulator, which cannot run as plain Python.
"""
