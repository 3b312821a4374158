import { copyFileSync, mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { DamagedError } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { maxFilesPerEntry } from '../../../owner-client/files/trees.ts'
import { sliceContent } from '../../../owner-client/parts/content.ts'
import type { Vault } from '../../../owner-client/vault.ts'
import { median, result, time } from '../results.ts'
import { type Case, Rig } from '../rig.ts'

const filesPerFolder = 100
const rewrites = 4

/** Writes every file again. Each is a few bytes of one staged run, since only the names matter here. */
async function fill(vault: Vault, files: number): Promise<void> {
  const staged = await vault.stage(systemRandom(8 * files))
  for (let first = 0; first < files; first += maxFilesPerEntry) {
    const changes = Array.from({ length: Math.min(maxFilesPerEntry, files - first) }, (_, i) => ({
      path: `folder-${Math.floor((first + i) / filesPerFolder)}/file-${first + i}`,
      file: { kind: 'file' as const, content: sliceContent(staged, 8 * (first + i), 8 * (first + i + 1)) },
    }))
    await vault.open.committer.commit(undefined, () => changes)
  }
}

export const largeVaults: Case = async function* ({ runs }) {
  let smaller: number | undefined
  for (const files of [10_000, 100_000]) {
    await using rig = await Rig.start()
    const { name } = await rig.vault({ keepMs: 0 })
    let devices = 0
    const list = async (onNewDevice: boolean) => {
      const seconds: number[] = []
      for (let i = 0; i < runs; i++) {
        const home = onNewDevice ? rig.path(`device-${devices++}`) : rig.home
        mkdirSync(home, { recursive: true })
        if (onNewDevice) copyFileSync(join(rig.home, 'device.key'), join(home, 'device.key'))
        const outcome = await rig.strew(['ls', `${name}:folder-50/`, '--json'], { env: { STREW_HOME: home } })
        if (JSON.parse(outcome.stdout).length !== filesPerFolder) throw new DamagedError('the listing is wrong')
        seconds.push(outcome.seconds)
      }
      return median(seconds)
    }
    const count = `${files.toLocaleString('en')} files`
    await rig.withClient(async (client) => fill(await client.vault(name), files))
    const listing = await list(false)
    const against = smaller ? { baseline: time('10,000 files', smaller), target: { atMost: 2 } } : {}
    yield result(time(`ls of one folder among ${count}`, listing), against)
    smaller = listing

    const baseline = time('written once', await list(true))
    await rig.withClient(async (client) => {
      const vault = await client.vault(name)
      for (let i = 0; i < rewrites; i++) await fill(vault, files)
      await vault.prune()
    })
    yield result(time(`first sync of ${count}, written ${rewrites + 1} times and pruned`, await list(true)), {
      baseline,
    })
  }
}
