import { createReadStream } from 'node:fs'
import { DamagedError, present } from '../../../crypto/errors.ts'
import { sha256Of } from '../../../crypto/hash.ts'
import { invitationFile } from '../../../network/membership/invitation.ts'
import { initClient } from '../../../owner-client/init.ts'
import { openClient } from '../../../owner-client/open-client.ts'
import type { Vault } from '../../../owner-client/vault.ts'
import { median, rate, result, timed } from '../results.ts'
import { type Case, Rig, type Sample } from '../rig.ts'

const crowds = [1, 10, 50]

/** Each user has a device, a vault and connections of their own. They share this process, and split the bytes. */
export const clients: Case = async function* ({ sizeBytes, runs }) {
  await using rig = await Rig.start()
  await using stack = new AsyncDisposableStack()
  const invitations = await rig.devnet.withAuthority((authority) =>
    Array.from({ length: Math.max(...crowds) }, () => invitationFile.format(authority.inviteUser({}))),
  )
  const vaults: Vault[] = []
  const warnings: string[] = []
  for (const [i, invitation] of invitations.entries()) {
    const home = rig.path(`user-${i}`)
    await initClient(invitation, { home })
    const client = stack.use(await openClient({ home, onWarning: ({ message }) => warnings.push(message) }))
    vaults.push(await client.createVault('own'))
  }
  const check = async (vault: Vault, { sha256 }: Sample) => {
    if ((await sha256Of(vault.read('a'))) !== sha256) throw new DamagedError('a file came back wrong')
  }
  const seconds = new Map(crowds.map((count) => [count, { put: [] as number[], get: [] as number[] }]))
  for (let round = 0; round < runs; round++) {
    for (const [count, times] of seconds) {
      // A sample's bytes follow from its size, so no two rounds share a chunk.
      const sample = await rig.sample(Math.round(sizeBytes / count) + round)
      const crowd = vaults.slice(0, count)
      times.put.push(
        await timed(() =>
          Promise.all(crowd.map((vault) => vault.put('a', createReadStream(sample.path, { highWaterMark: 2 ** 20 })))),
        ),
      )
      times.get.push(await timed(() => Promise.all(crowd.map((vault) => check(vault, sample)))))
    }
  }
  for (const verb of ['put', 'get'] as const) {
    const of = (name: string, count: number) => rate(name, sizeBytes, median(present(seconds.get(count))[verb]))
    for (const count of crowds.slice(1))
      yield result(of(`${verb}, ${count} clients together`, count), {
        baseline: of('one client', 1),
        target: { atLeast: 0.8 },
      })
  }
  yield result({ name: 'warnings among those clients', value: warnings.length, unit: '' }, { target: { atMost: 0 } })
}
