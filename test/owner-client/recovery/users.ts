import { peerIdOf, userIdOf } from '../../../crypto/ids.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { admission } from '../../../network/membership/admission.ts'
import { deposit, keepAdmission } from '../../../owner-client/tasks/recovery/account.ts'
import { barInEveryVault } from '../../../owner-client/tasks/recovery/bar.ts'
import { standingFor } from '../../../owner-client/tasks/recovery/new-device.ts'

export const newKey = () => new SigningKey(systemRandom(32))
const authority = newKey()

/** A user's first device, as `init` leaves it. */
export async function admitted(network) {
  const client = network.client()
  const signed = admission.sign(authority, { user: client.user })
  await deposit(client.session, client.user, [keepAdmission(client.rootKey, signed)])
  return Object.assign(client, { admission: signed })
}

/** The bearer of an invitation. */
export function guestOf(network) {
  const identity = newKey()
  const warnings = []
  const place = network.surroundings({ kind: 'guest', id: peerIdOf(identity.publicKey) }, identity, network.scratch())
  return { ...place, warnings, warn: (warning) => warnings.push(warning) }
}

/** A new device for a root key, by the steps that `recover` takes. `bar()` logs its bar in the vaults. */
export async function recovered(network, { rootKey }, { barOthers = false, guest = guestOf(network) } = {}) {
  const standing = await standingFor(guest, { rootKey }, barOthers)
  const client = network.client({ rootKey, generation: standing.generation })
  if (barOthers) await deposit(client.session, userIdOf(rootKey.publicKey), [{ kind: 'bar', signed: standing.bar }])
  return Object.assign(client, {
    ...standing,
    record: standing.bar,
    bar: () => barInEveryVault(client.session, (id) => client.byId(id).open, standing.bar),
  })
}

export const keyServersOf = (network) =>
  network.peers.filter(({ roles, running }) => running && roles.includes('keyserver')).map(({ name }) => name)

export const kind = (kind, message = /./) => ({ kind, message })
