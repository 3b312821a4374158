import { equalBytes } from '../../crypto/bytes.ts'
import { ConflictError, DeniedError, InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { UserId } from '../../crypto/ids.ts'
import { evaluateRequest } from '../../crypto/recovery/oprf.ts'
import { verifyKeyShare } from '../../crypto/threshold/sharing.ts'
import { type Route, route } from '../../network/rpc.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import type { Caller } from '../../network/transport.ts'
import { accountMethods, escrowMethods, isRootKeyProof } from '../../protocol/recovery/protocol.ts'
import { byRootKey, escrowCard, escrowDeal, escrowKeyOf, openAccountRecord } from '../../protocol/recovery/records.ts'
import type { Accounts } from './accounts.ts'
import type { EscrowLogs } from './escrow-logs.ts'
import type { EscrowShares } from './escrow-shares.ts'
import type { Gossip } from './gossip.ts'

export interface RecoveryParts {
  accounts: Accounts
  shares: EscrowShares
  escrowLogs: EscrowLogs
  gossip: Gossip
}

function userOf(caller: Caller): UserId {
  if (caller.kind !== 'client') throw new DeniedError("only a user's device may ask that")
  return caller.device.user
}

function checkOwn(caller: Caller, { user }: { user: UserId }): void {
  if (userOf(caller) !== user) throw new DeniedError('the record belongs to another user')
}

export function recoveryRoutes(
  { accounts, shares, escrowLogs, gossip }: RecoveryParts,
  place: PeerSurroundings,
): Route[] {
  const self = place.transport.self

  /** Another server may have granted a name that is free here. `act` runs with no wait after the check. */
  async function withNames(user: UserId, names: readonly string[], act: () => void): Promise<void> {
    if (names.some((name) => !accounts.holdsName(user, name))) await gossip.catchUp()
    for (const name of names) accounts.checkName(user, name)
    act()
  }

  return [
    route(accountMethods.deposit, async (request, { caller }) => {
      const records = request.records.map(openAccountRecord)
      for (const record of records) checkOwn(caller, record)
      const cards = records.flatMap(({ kind, signed }) => (kind === 'escrow' ? escrowCard.peek(signed) : []))
      const names = cards.flatMap(({ name, formerNames }) => [name, ...formerNames])
      await withNames(userOf(caller), names, () => accounts.merge(records))
      return {}
    }),

    route(accountMethods.fetch, ({ user, proof }, { caller }) => {
      if (!isRootKeyProof(proof, user, self, caller.id))
        throw new DeniedError("only a user's root key gets the account")
      shares.forgetGuesses(user)
      return { records: accounts.records(user, 'admission', 'bar', 'escrow') }
    }),

    route(accountMethods.bar, ({ user }, { caller }) => {
      if (caller.kind === 'guest') throw new DeniedError('a guest is told of no bars')
      return { records: accounts.records(user, 'bar') }
    }),

    route(escrowMethods.deal, async ({ deal: signed, share, first }, { caller }) => {
      const deal = escrowDeal.open(signed, byRootKey)
      checkOwn(caller, deal)
      if (!verifyKeyShare(deal.commitments, deal.servers.indexOf(self) + 1, share)) {
        throw new InvalidError('the share does not match its commitments')
      }
      await withNames(deal.user, [deal.name], () => {
        const card = accounts.card(deal.user)
        if (card && card.serial >= deal.serial) throw new ConflictError('a newer escrow was set meanwhile; try again')
        if (first) escrowLogs.begin(deal, first, share, card)
        else if (deal.log) throw new InvalidError("the escrow's first entry is missing")
        shares.keep(deal, card, first ? undefined : share)
      })
      return {}
    }),

    route(escrowMethods.find, ({ name }) => ({ cards: accounts.cardsNamed(name) })),

    route(escrowMethods.seats, ({ user, log }) => {
      const state = escrowLogs.stateOf(user, log)
      return { seated: state && { seq: state.head.seq, committee: state.committee } }
    }),

    route(escrowMethods.guess, ({ user, key, blinded, committee }) => {
      const card = accounts.card(user)
      const logged = card?.log && equalBytes(escrowKeyOf(card), key) ? escrowLogs.shareFor(card, committee) : undefined
      // A successor starts its count of guesses with the first.
      if (card && logged) shares.keep(card, card)
      const turn = shares.spendGuess(user, key)
      if ('waitMs' in turn) return { status: 'wait' as const, waitMs: turn.waitMs }
      const share = logged ?? turn.share
      if (share.length === 0) throw new NotFoundError('it has not heard that this escrow is set')
      place.journal.count('escrow_guesses_total')
      return { status: 'evaluated' as const, evaluation: evaluateRequest(blinded, share) }
    }),

    route(escrowMethods.status, (_, { caller }) => {
      const held = shares.heldFor(userOf(caller))
      const card = accounts.card(userOf(caller))
      const ofLog = card?.log && (escrowLogs.hasShare(card) ? [escrowKeyOf(card)] : [])
      return {
        records: accounts.records(userOf(caller), 'escrow'),
        keys: ofLog || held.map(({ key }) => key),
        guesses: Math.max(0, ...held.map(({ guesses }) => guesses)),
      }
    }),
  ]
}
