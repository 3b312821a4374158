import { parentPort, workerData } from 'node:worker_threads'
import { present } from '../../../crypto/errors.ts'
import type { runSeed } from '../../../simulations/faults/run.ts'

// Runs the seeds that it is sent, one at a time, and posts the result of each.

const simulator: { runSeed: typeof runSeed } = await import(workerData)
const port = present(parentPort)
port.on('message', async (seed: string) => port.postMessage(await simulator.runSeed(seed)))
