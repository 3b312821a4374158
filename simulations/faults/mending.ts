import { toHex } from '../../crypto/bytes.ts'
import { messageOf, present } from '../../crypto/errors.ts'
import type { Aftermath } from './aftermath.ts'
import { paths } from './workload.ts'

/** The hashes of the entries that a key server or one of the owner's devices has. */
function knownEntries({ world, owner, users }: Aftermath): Set<string> {
  const devices = users.filter(({ id }) => id === owner.id).map(({ host }) => host)
  const hosts = [...devices, ...world.withRole('keyserver')].filter(({ life }) => life.alive)
  const sql = 'SELECT hash FROM entries WHERE sum = row_sum(vault, seq, hash)'
  return new Set(
    hosts.flatMap(({ disk }) => disk.query<{ hash: Uint8Array }>('entries', sql).map(({ hash }) => toHex(hash))),
  )
}

/**
 * After forks and rollbacks, the owner mends the vault on each device. It must then work as before, and have each
 * acknowledged write that was still known, unless a mend has listed it as lost.
 */
export async function checkMend(aftermath: Aftermath, keepsVersions: boolean): Promise<void> {
  const { world, workload, owner, users, newcomer } = aftermath
  const known = knownEntries(aftermath)
  const listed = new Set<string | null>()
  for (const device of users.filter(({ id }) => id === owner.id)) {
    const { value, error } = await device.attempt('mend', () =>
      device.client.byId(workload.vault).mend({ recoveryCode: device.recoveryCode }),
    )
    if (!value) return world.fail('not mended', `${device.host.name} cannot mend: ${messageOf(error)}`)
    if (value.entry !== null) world.count('mends')
    if (value.kept.length > 0) world.count('mends that kept writes')
    if (value.lost.length > 0) world.count('mends that listed losses')
    for (const { path } of value.lost) listed.add(path)
  }

  await newcomer.host.boot()
  for (const path of paths) {
    if (!(await workload.read(newcomer, path))) return world.fail('not mended', `a new device cannot read ${path}`)
    if (!keepsVersions || listed.has(path) || listed.has(null)) continue
    const kept = await workload.contentsOf(newcomer, path)
    const lost = workload.acknowledged.find(
      (write) =>
        write.path === path && known.has(write.entry) && !kept.some((value) => `,${value}`.endsWith(`,${write.value}`)),
    )
    if (lost) world.fail('lost write', `no version of ${path} has [${lost.value}], and no mend said so`)
  }
  for (const device of [newcomer, owner]) {
    if (!(await workload.put(device, present(paths[0])))) world.fail('not mended', `${device.host.name} cannot write`)
  }
}
