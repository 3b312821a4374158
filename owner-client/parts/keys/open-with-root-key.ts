import { DamagedError, present } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { openCapsule } from '../../../crypto/threshold/capsule.ts'
import { call, type Line } from '../../../network/rpc.ts'
import { fetchCodewords } from '../../../protocol/keys/codewords.ts'
import { keyMethods } from '../../../protocol/keys/protocol.ts'
import type { Capsule, Seated } from '../../../protocol/log/entry.ts'
import type { VaultState } from '../../../protocol/log/state.ts'
import { gather, shortfall } from '../../../protocol/quorum.ts'
import { proveRootKey } from '../../../protocol/recovery/protocol.ts'

export interface SoughtCapsule {
  capsule: Capsule
  /** The key servers that it was made for. */
  committee: Seated
  holders: readonly PeerId[]
  /** The entry that logged it. Without one, it is of a branch that the key servers' logs may lack. */
  seq?: number
}

/** Opens any capsule of a vault, under a replaced threshold key too. Undefined for one that was made never to open. */
export async function openWithRootKey(
  session: Line,
  rootKey: SigningKey,
  state: VaultState,
  { capsule, committee, holders, seq }: SoughtCapsule,
  signal?: AbortSignal,
): Promise<Uint8Array | undefined> {
  const { servers, commitments, generation } = committee
  const request = {
    vault: state.id,
    epoch: capsule.epoch,
    publicKey: present(commitments[0]),
    generation,
    ...(seq === undefined ? { seq: 0, capsuleId: capsule.id } : { seq }),
  }
  const [asked, held] = await Promise.all([
    gather(servers, async (server, position) => {
      const proof = proveRootKey(rootKey, server, session.transport.self)
      const { share } = await call(session, server, keyMethods.rescue, { ...request, proof }, { signal })
      return { index: position + 1, share }
    }),
    fetchCodewords(session, { state, capsuleId: capsule.id, holders, wanted: holders.length, rootKey, signal }),
  ])
  const shares = asked.replies.map(({ value }) => value)
  const codewords = held.fetched.map(({ codeword }) => codeword)
  const { key, lacking, wrongShares } = openCapsule({ vault: state.id, ...capsule, commitments, shares, codewords })
  if (!lacking) return key
  const needed = commitments.length
  if (lacking === 'codewords') {
    const wanted = `storage peers needed gave a usable codeword of epoch ${capsule.epoch}'s key`
    const reached = Math.min(needed - 1, codewords.length)
    throw shortfall(session.directory, { wanted, needed, reached, failures: held.failures })
  }
  const error = new DamagedError('its share does not verify')
  throw shortfall(session.directory, {
    wanted: `key servers needed gave a share of epoch ${capsule.epoch}'s key`,
    needed,
    reached: shares.length - wrongShares.length,
    failures: [...asked.failures, ...wrongShares.map((index) => ({ peer: present(servers[index - 1]), error }))],
  })
}
