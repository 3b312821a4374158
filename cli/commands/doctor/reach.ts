import { once } from 'node:events'
import { createConnection } from 'node:net'
import { messageOf, systemCodeOf } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { contactFor, endpointOf, type NodeConfig } from '../../../daemon/config.ts'
import { whyNotListen } from '../../../daemon/listening.ts'
import type { Enrolment } from '../../../network/authority/peer-folder.ts'
import { visitAuthority } from '../../../network/authority/visit.ts'
import { systemClock } from '../../../platform/clock.ts'
import { type Finding, failed, ok, warning } from './finding.ts'

const connectWithinMs = 3000
const maxSkewMs = 60_000
const setClock = 'Set the clock, and keep it right with `timedatectl set-ntp true`.'

async function whyUnreachable(address: string): Promise<string | undefined> {
  const socket = createConnection({ ...endpointOf(address), signal: AbortSignal.timeout(connectWithinMs) })
  try {
    await once(socket, 'connect')
    return undefined
  } catch (error) {
    return systemCodeOf(error) === 'ABORT_ERR' ? 'no answer' : (systemCodeOf(error) ?? messageOf(error))
  } finally {
    socket.destroy()
  }
}

/** Each of the addresses that takes no TCP connection, with the reason. */
async function unreachable(addresses: readonly string[]): Promise<string[]> {
  const reasons = await Promise.all(addresses.map(whyUnreachable))
  return addresses.flatMap((address, at) => (reasons[at] ? `${address.split('/p2p/')[0]} (${reasons[at]})` : []))
}

export async function checkAddresses({ listen, announce }: NodeConfig, running: boolean): Promise<Finding> {
  for (const address of running ? [] : listen) {
    const reason = await whyNotListen(address)
    if (reason) return failed('addresses', `cannot listen on ${address}: ${reason}`, 'Change `listen` in node.toml.')
  }
  const dead = await unreachable(running ? announce : [])
  if (dead.length === 0)
    return ok('addresses', `${running ? 'listening' : 'free to listen'} on ${listen.join(', ') || 'none'}`)
  const fix =
    'Forward the port, correct `announce`, or set `behind_nat = true`. Some routers fail this only from inside.'
  return warning('addresses', `this machine cannot reach itself at ${dead.join(', ')}`, fix)
}

export async function checkPeers(known: readonly string[]): Promise<Finding> {
  const addresses = [...new Set(known)].filter((address) => !address.includes('/p2p-circuit'))
  if (addresses.length === 0) return ok('peers', 'none is known yet')
  const dead = await unreachable(addresses)
  const detail = `${addresses.length - dead.length} of ${addresses.length} known addresses answer`
  if (dead.length === 0) return ok('peers', detail)
  const fix = 'See that those peers are running, and that firewalls let TCP through. `bootstrap` in node.toml adds one.'
  return (dead.length === addresses.length ? failed : warning)('peers', `${detail}. Not ${dead.join(', ')}`, fix)
}

/** Certificates are dated by the authority's clock, so that is the one to agree with. */
export async function checkAuthorityAndClock(config: NodeConfig, enrolment: Enrolment): Promise<Finding[]> {
  const contact = contactFor(config, enrolment)
  const visit = { contact, identity: new SigningKey(systemRandom(32)), clock: systemClock }
  try {
    const skewMs = await visitAuthority(visit, async (desk) => -(await desk.time()) + systemClock.now())
    const detail = `${(Math.abs(skewMs) / 1000).toFixed(1)} s ${skewMs < 0 ? 'behind' : 'ahead of'} the authority's`
    const clock = Math.abs(skewMs) > maxSkewMs ? failed('clock', detail, setClock) : ok('clock', detail)
    return [ok('authority', `answers at ${contact.authorityAddresses.join(' or ')}`), clock]
  } catch (error) {
    const fix = 'It is needed only to enrol, admit users and renew. If it has moved, set `authority` in node.toml.'
    const clock =
      systemClock.now() < enrolment.issuedAtMs - maxSkewMs
        ? failed('clock', 'it shows a time before the certificate was issued', setClock)
        : ok('clock', "later than the certificate's issue; there is no authority to compare with")
    return [warning('authority', messageOf(error).replace(/\n.*/s, ''), fix), clock]
  }
}
