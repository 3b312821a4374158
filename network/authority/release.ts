import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import type { ReleaseEvent } from '../../crypto/attestation/evidence.ts'
import manifest from '../../package.json' with { type: 'json' }
import { releaseEvent } from '../../platform/tpm/measure.ts'

/** This file is two folders down, in the source and in the bundle alike. */
export const packageRoot = join(import.meta.dirname, '..', '..')

/** The measurement of all the code that this package runs. Type declarations never run, and not every build has them. */
export function thisRelease(): Promise<ReleaseEvent> {
  const dist = join(packageRoot, 'dist')
  const built = readdirSync(dist).filter((name) => name !== 'types')
  return releaseEvent(`strew ${manifest.version}`, [
    join(packageRoot, 'bin'),
    ...built.sort().map((name) => join(dist, name)),
  ])
}
