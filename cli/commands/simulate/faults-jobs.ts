import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { messageOf, StrewError } from '../../../crypto/errors.ts'
import type { SeedResult } from '../../../simulations/faults/run.ts'

/** Runs each seed on one of `jobs` threads, and reports the results in the order in which they come. */
export async function runOnThreads(
  simulator: URL,
  seeds: IterableIterator<string>,
  jobs: number,
  onResult: (result: SeedResult) => void,
): Promise<void> {
  const script = new URL('../cli/commands/simulate/faults-worker.js', import.meta.url)
  const workers = Array.from({ length: jobs }, () => new Worker(script, { workerData: simulator.href }))
  const keepBusy = async (worker: Worker) => {
    for (const seed of seeds) {
      worker.postMessage(seed)
      const [result] = await once(worker, 'message').catch((error: unknown) => {
        throw new StrewError(`seed ${seed} stopped the simulator: ${messageOf(error)}. Run it alone with --trace.`)
      })
      onResult(result)
    }
  }
  try {
    await Promise.all(workers.map(keepBusy))
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()))
  }
}
