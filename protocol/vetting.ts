import type { PeerId } from '../crypto/ids.ts'
import { alive, call, type Line } from '../network/rpc.ts'
import type { Role } from '../network/transport.ts'
import { gather } from './quorum.ts'

const lookUpMs = 4000

/**
 * Those of `peers` that hold no certificate for the role, as far as this host can find out. Anyone can make a key and
 * sign a receipt with it, so a signature alone does not show that a peer exists.
 */
export async function uncertified(line: Line, peers: readonly PeerId[], role: Role): Promise<PeerId[]> {
  const lacks = (peer: PeerId) => !line.directory.known(peer)?.roles.includes(role)
  // A call brings the certificate of a peer that this host has not met.
  await gather([...new Set(peers.filter(lacks))], (peer) => call(line, peer, alive, {}, { timeoutMs: lookUpMs }))
  return peers.filter(lacks)
}
