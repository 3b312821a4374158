import { ConflictError, DeniedError, InvalidError, kindOf, present } from '../../../crypto/errors.ts'
import { type PeerId, userIdOf } from '../../../crypto/ids.ts'
import { encodeRecord, newestFormat } from '../../../crypto/record.ts'
import { makeEscrow, stretchPassphrase } from '../../../crypto/recovery/oprf.ts'
import type { Signed, SigningKey } from '../../../crypto/signature.ts'
import { call } from '../../../network/rpc.ts'
import { maxKeyServers } from '../../../protocol/limits.ts'
import { type Entry, type Settings, vaultIdOf } from '../../../protocol/log/entry.ts'
import type { Order } from '../../../protocol/log/plan.ts'
import { majorityOf } from '../../../protocol/log/state.ts'
import { rankPeers } from '../../../protocol/placement.ts'
import { describeFailures, type Failure, gather, shortfall } from '../../../protocol/quorum.ts'
import { escrowMethods } from '../../../protocol/recovery/protocol.ts'
import {
  type AccountRecord,
  type EscrowDeal,
  escrowCard,
  escrowDeal,
  escrowNameOf,
  maxNames,
} from '../../../protocol/recovery/records.ts'
import { notReady } from '../../device/roster.ts'
import type { Session } from '../../device/session.ts'
import { firstEntry } from '../../parts/keys/deal.ts'
import { type HealOptions, orderOf } from '../upkeep/standing-order.ts'
import { deposit, fetchAccount, keepAdmission, nextRank } from './account.ts'
import { maxCanvassed } from './canvass.ts'

const usualServers = 5
/** Fewer are used only on request, since then one server's loss ends the escrow, or one server can guess offline. */
const fewestServers = 3

export interface EscrowTerms extends HealOptions {
  name: string
  passphrase: string
  /** Any t of m key servers open it. By default 3 of 5, or a majority where only 3 or 4 answer. */
  threshold?: { t: number; m: number } | undefined
}

export interface EscrowInfo {
  name: string
  threshold: number
  keyServers: PeerId[]
  /** From 2 on its key servers can replace each other, and an older release cannot follow them. */
  format: number
}

interface Escrowed {
  networkId: string
  rootKey: SigningKey
  admission: Signed
}

function checkThreshold({ t, m }: { t: number; m: number }): void {
  if (Number.isInteger(t) && Number.isInteger(m) && m < 2 * t && t <= m && m <= maxKeyServers) return
  throw new InvalidError(`a threshold t/m needs m/2 < t ≤ m ≤ ${maxKeyServers}, and ${t}/${m} has not`)
}

/** Everyone who wants a name ranks the servers alike, so the first server settles a race for it. */
async function chooseServers(session: Session, name: string, m: number | undefined, failures: readonly Failure[]) {
  const ready = await session.directory.ready('keyserver', maxCanvassed)
  const usable = ready.filter(({ id }) => !failures.some(({ peer }) => peer === id))
  const servers = rankPeers(usable, `escrow/${name}`).slice(0, m ?? usualServers)
  const needed = m ?? fewestServers
  if (servers.length >= needed) return servers.map(({ id }) => id)
  const all = [...failures, ...(await notReady(session.directory, 'keyserver', failures))]
  if (all.length === 0 && m === undefined) {
    throw new InvalidError(`this network has under ${needed} key servers. Choose how many to trust with --threshold.`)
  }
  const wanted = 'key servers needed can take a share'
  throw shortfall(session.directory, { wanted, needed, reached: servers.length, failures: all })
}

/** The first entry of the escrow's log, if all its servers speak a format that has one. */
function logFor(session: Session, { servers, commitments, serial }: EscrowDeal, order: Order): Entry | undefined {
  if (servers.some((server) => (session.directory.known(server)?.format ?? 1) < newestFormat)) return undefined
  // It holds no data, so any code will do that has room for the threshold.
  const n = commitments.length
  const settings: Settings = { k: 1, n, coding: 'independent', fanout: n, ask: n, publicAudit: false }
  return firstEntry(session, [
    { type: 'create', settings, keepMs: 0, committee: { servers, commitments } },
    { type: 'upgrade', format: newestFormat, wantsAuditor: false },
    { type: 'order', order },
    { type: 'escrow', serial },
  ])
}

async function dealShares(
  session: Session,
  rootKey: SigningKey,
  deal: EscrowDeal,
  shares: readonly Uint8Array[],
  first?: Entry,
) {
  const signed = escrowDeal.sign(rootKey, deal)
  const give = (server: PeerId) =>
    call(session, server, escrowMethods.deal, {
      deal: signed,
      share: present(shares[deal.servers.indexOf(server)]),
      first,
    })
  const leading = await gather(deal.servers.slice(0, 1), give)
  return (leading.failures.length > 0 ? leading : await gather(deal.servers.slice(1), give)).failures
}

/**
 * Escrows the root key under a fresh threshold key. The user's earlier escrow stays whole until every new share is in
 * place. Then the card replaces it, and each server erases its old share as it hears of the card.
 */
export async function escrowRootKey(session: Session, escrowed: Escrowed, terms: EscrowTerms): Promise<EscrowInfo> {
  const { networkId, rootKey, admission } = escrowed
  const { user } = session.device
  const { passphrase, threshold } = terms
  const name = escrowNameOf(terms.name)
  if (threshold) checkThreshold(threshold)
  if (userIdOf(rootKey.publicKey) !== user) throw new DeniedError("that recovery code is not this user's")
  const [stretched, account] = await Promise.all([
    stretchPassphrase({ network: networkId, name, passphrase }),
    fetchAccount(session, rootKey),
  ])
  const old = account.escrow && escrowCard.peek(account.escrow.signed)
  const formerNames = (old ? [old.name, ...old.formerNames] : []).filter((former) => former !== name)
  if (formerNames.length >= maxNames) {
    throw new InvalidError(`a user holds at most ${maxNames} names. Use one of yours: ${formerNames.join(', ')}`)
  }
  const serial = nextRank(session, account.escrow)
  const secret = encodeRecord({ seed: rootKey.exportSeed(), admission })

  const isUnsaid = !terms.heal && !terms.successors
  if (isUnsaid && old?.heal === 'listed')
    throw new InvalidError(
      'your escrow has a list of successors. Name them again with --successor, or choose another --heal.',
    )
  const order = await orderOf(session.directory, isUnsaid ? { heal: old?.heal } : terms)
  const failures = account.silent
  for (;;) {
    const servers = await chooseServers(session, name, threshold?.m, failures)
    const t = threshold?.t ?? majorityOf(servers)
    const { escrow, shares } = makeEscrow(stretched, secret, t, servers.length, session.random)
    const dealt = { user, name, serial, servers, commitments: escrow.commitments }
    const first = logFor(session, dealt, order)
    const deal = { ...dealt, log: first && vaultIdOf(first) }
    const refusals = await dealShares(session, rootKey, deal, shares, first)
    const conflict = refusals.find(({ error }) => error instanceof ConflictError)
    if (conflict) throw conflict.error
    failures.push(...refusals)
    if (refusals.length > 0) continue

    const card = escrowCard.sign(rootKey, { ...deal, formerNames, sealed: escrow.sealed, heal: first && order.heal })
    await publish(session, [{ kind: 'escrow', signed: card }, keepAdmission(rootKey, admission)], deal, old)
    if (!threshold && servers.length < usualServers) {
      session.warn({ message: `only ${servers.length} key servers could take a share. Run this again when more can.` })
    }
    if (!first && order.heal !== 'off')
      session.warn({
        message:
          'some of its key servers run an older release, so the escrow does not heal. Run this again once none does.',
      })
    return { name, threshold: t, keyServers: servers, format: first ? newestFormat : 1 }
  }
}

async function publish(session: Session, records: AccountRecord[], deal: EscrowDeal, old?: EscrowDeal) {
  const { directory } = session
  const also = [...deal.servers, ...(old?.servers ?? [])]
  const { replies, failures } = await deposit(session, deal.user, records, { also })
  const reached = replies.filter(({ peer }) => deal.servers.includes(peer)).length
  const needed = deal.commitments.length
  if (reached < needed) {
    const conflict = failures.find(({ error }) => kindOf(error) === 'conflict')
    throw conflict?.error ?? shortfall(directory, { wanted: 'key servers needed took it', needed, reached, failures })
  }
  const holdouts = failures.filter(({ peer }) => old?.servers.includes(peer))
  if (holdouts.length === 0) return
  const advice = 'these key servers keep their shares of the old escrow until they are back'
  session.warn({ message: [advice, ...describeFailures(directory, holdouts)].join('\n') })
}
