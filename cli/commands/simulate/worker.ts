import { parentPort, workerData } from 'node:worker_threads'
import { present } from '../../../crypto/errors.ts'
import { experiments } from '../../../simulations/experiments/catalogue.ts'

// Runs one experiment on a thread of its own. It posts numbers for its progress, and then the outcome.

const { name, settings, seed } = workerData
const port = present(parentPort)
const progress = (done: number) => port.postMessage(done)
port.postMessage(await present(experiments[name]).run(settings, { seed, progress }))
