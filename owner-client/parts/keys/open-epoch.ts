import { DamagedError, messageOf, present, UnavailableError } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Codeword } from '../../../crypto/threshold/formats.ts'
import { call, type Line } from '../../../network/rpc.ts'
import { shareFlawIn } from '../../../protocol/audit/share-audit.ts'
import { keyMethods, openCodeword } from '../../../protocol/keys/protocol.ts'
import type { Epoch, VaultState } from '../../../protocol/log/state.ts'
import { type Failure, gather, shortfall } from '../../../protocol/quorum.ts'
import type { Lookout } from '../lookout.ts'
import type { Warn } from '../naming.ts'
import { rescueAdvice } from '../rescue-advice.ts'

/**
 * Opens an epoch's capsule with the first shares and codewords that come. If those fail, it asks for all that there
 * are, and names the peers whose parts were wrong. Undefined means that the capsule was made so that it never opens.
 */
export async function openEpoch(
  { session, warn, lookout }: { session: Line; warn: Warn; lookout: Pick<Lookout, 'noteShare' | 'noteWrongCodeword'> },
  state: VaultState,
  epoch: Epoch,
): Promise<Uint8Array | undefined> {
  const { servers, commitments, generation } = state.committee
  const { id, ciphertextHashes, epoch: number } = epoch.capsule
  const threshold = commitments.length
  const shares = new Map<PeerId, { index: number; share: Uint8Array }>()
  const codewords = new Map<PeerId, Codeword>()
  const holderFailures = new Map<PeerId, unknown>()

  const askFor = (ask: number) => async (server: PeerId, position: number) => {
    const request = { vault: state.id, epoch: number, capsuleId: id, generation, ask, skip: [...codewords.keys()] }
    const reply = await call(session, server, keyMethods.share, request).catch((error: unknown) => {
      if (shareFlawIn(error)) lookout.noteShare(state.handovers.length, server, 'lacking')
      throw error
    })
    lookout.noteShare(state.handovers.length, server, 'given')
    for (const signed of reply.codewords) {
      try {
        const { holder, codeword } = openCodeword(signed, state.id, id)
        if (epoch.holders.includes(holder) && !codewords.has(holder)) codewords.set(holder, codeword)
      } catch (error) {
        warn(`passed on a codeword that is not valid: ${messageOf(error)}`, server)
      }
    }
    for (const { peer, reason } of reply.failed)
      holderFailures.set(peer, new UnavailableError(reason.replace(/\s+/g, ' ')))
    shares.set(server, { index: position + 1, share: reply.share })
  }

  // The curve loads while the key servers work.
  const asking = gather(servers, askFor(state.settings.ask), (replies) => replies.length >= threshold)
  const { openCapsule } = await import('../../../crypto/threshold/capsule.ts')
  let { failures } = await asking
  const wrongServers = new Set<PeerId>()
  const wrongHolders = new Set<PeerId>()
  const attempt = () => {
    const parts = { shares: [...shares.values()], codewords: [...codewords.values()] }
    const opening = openCapsule({ vault: state.id, id, commitments, ciphertextHashes, ...parts })
    for (const index of opening.wrongShares) wrongServers.add(present(servers[index - 1]))
    for (const position of opening.wrongCodewords) wrongHolders.add(present([...codewords.keys()][position]))
    return opening
  }

  let opening = attempt()
  if (opening.lacking && shares.size >= threshold) {
    const opens = () => {
      opening = attempt()
      return !opening.lacking
    }
    failures = (await gather(servers, askFor(epoch.holders.length), opens)).failures
    if (opening.lacking) opens()
  }
  for (const server of wrongServers) {
    warn('gave a wrong decryption share', server)
    lookout.noteShare(state.handovers.length, server, 'wrong')
  }
  for (const holder of wrongHolders) {
    warn('gave a wrong codeword', holder)
    lookout.noteWrongCodeword(number, holder)
  }
  if (!opening.lacking) return opening.key

  const blame = (peers: Set<PeerId>, what: string): Failure[] =>
    [...peers].map((peer) => ({ peer, error: new DamagedError(`its ${what} does not verify`) }))
  const advised = (error: Error) => Object.assign(error, { message: `${error.message}\n${rescueAdvice(state.id)}` })
  if (opening.lacking === 'shares') {
    const all = [...failures.filter(({ peer }) => !shares.has(peer)), ...blame(wrongServers, 'share')]
    const reached = shares.size - wrongServers.size
    const error = shortfall(session.directory, {
      wanted: 'key servers needed gave a share',
      needed: threshold,
      reached,
      failures: all,
    })
    const wasReshared = state.retained.some(({ untilMs }) => untilMs > session.clock.now())
    throw wasReshared && error.kind !== 'denied' ? advised(error) : error
  }
  const absent = [...holderFailures].filter(([peer]) => !codewords.has(peer)).map(([peer, error]) => ({ peer, error }))
  throw advised(
    shortfall(session.directory, {
      wanted: `storage peers needed gave a usable codeword of epoch ${number}'s key`,
      needed: threshold,
      reached: Math.min(threshold - 1, codewords.size - wrongHolders.size),
      failures: [...absent, ...blame(wrongHolders, 'codeword')],
    }),
  )
}
