import { corruption } from './corruption.ts'
import { detection } from './detection.ts'
import { durability } from './durability.ts'
import type { Experiment } from './experiment.ts'
import { keys } from './keys.ts'
import { network } from './network.ts'
import { plan } from './plan.ts'
import { retrieval } from './retrieval.ts'

/** Each is a subcommand of `strew simulate`, and `all` runs them in this order. */
export const experiments: Record<string, Experiment> = {
  retrieval,
  detection,
  corruption,
  durability,
  keys,

  plan,
  network,
}
