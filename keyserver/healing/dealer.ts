import { equalBytes } from '../../crypto/bytes.ts'
import { DeniedError, NotFoundError, present } from '../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { dealShare } from '../../crypto/threshold/redistribution.ts'
import type { PeerSurroundings } from '../../network/surroundings.ts'
import { dealingRecord, openDealing, partRecord } from '../../protocol/heal/dealings.ts'
import { maxDealingsEach } from '../../protocol/heal/protocol.ts'
import { type Plan, planHash } from '../../protocol/log/plan.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import type { ShareStore } from '../share-store.ts'

/** How long a consent lets its driver go on. */
const offerLifeMs = 5 * 60_000

interface Offer {
  plan: Uint8Array
  dealings: { signed: Signed; id: Uint8Array; parts: Uint8Array[] }[]
  cancel(): void
}

/** This server's dealings for the plans that it has consented to: each driver's latest, and only in memory. */
export class Dealer {
  readonly #place: PeerSurroundings
  readonly #shares: ShareStore
  readonly #offers = new Map<VaultId, Map<PeerId, Offer>>()

  constructor(place: PeerSurroundings, shares: ShareStore) {
    this.#place = place
    this.#shares = shares
  }

  /** Deals each share that it has of the vault's key. A plan that comes again gets the same dealings. */
  deal(state: VaultState, plan: Plan): Signed[] {
    const { identity, transport, random, clock } = this.#place
    const { id: vault } = state
    const { driver, change } = plan
    const hash = planHash(vault, plan)
    const earlier = this.#offers.get(vault)?.get(driver)
    if (earlier && equalBytes(earlier.plan, hash)) return earlier.dealings.map(({ signed }) => signed)
    const held = change.kind === 'shares' ? this.#shares.generations(state).slice(-maxDealingsEach) : []
    const dealings = held.map(({ committee: { servers, commitments: old }, share }) => {
      const { commitments, shares: parts } = dealShare(share, old.length, state.committee.servers.length, random)
      const source = { servers, commitments: old }
      const signed = dealingRecord.sign(identity, { vault, plan: hash, dealer: transport.self, source, commitments })
      return { signed, id: openDealing(signed, vault).id, parts }
    })
    this.withdraw(vault, driver)
    const cancel = clock.after(offerLifeMs, () => this.withdraw(vault, driver))
    this.#offers.set(vault, (this.#offers.get(vault) ?? new Map()).set(driver, { plan: hash, dealings, cancel }))
    return dealings.map(({ signed }) => signed)
  }

  hasConsented(vault: VaultId, driver: PeerId): boolean {
    return this.#offers.get(vault)?.has(driver) ?? false
  }

  /** The caller has checked that a majority consents to the plan. */
  partFor(vault: VaultId, plan: Plan, dealing: Uint8Array, holder: PeerId): Signed {
    const index = plan.change.kind === 'shares' ? plan.change.servers.indexOf(holder) + 1 : 0
    if (index === 0) throw new DeniedError('the plan gives you no share')
    const offer = this.#offers.get(vault)?.get(plan.driver)
    const dealt = offer?.dealings.find(({ id }) => equalBytes(id, dealing))
    if (!offer || !dealt || !equalBytes(offer.plan, planHash(vault, plan)))
      throw new NotFoundError('it no longer has that dealing')
    return partRecord.sign(this.#place.identity, { dealing, index, part: present(dealt.parts[index - 1]) })
  }

  /** The parts of a dealing add up to the old share, so they go when it does. */
  withdraw(vault: VaultId, only?: PeerId): void {
    const offers = this.#offers.get(vault)
    for (const [driver, { dealings, cancel }] of offers ?? []) {
      if (only && driver !== only) continue
      cancel()
      for (const part of dealings.flatMap(({ parts }) => parts)) part.fill(0)
      offers?.delete(driver)
    }
    if (offers?.size === 0) this.#offers.delete(vault)
  }

  close(): void {
    for (const vault of [...this.#offers.keys()]) this.withdraw(vault)
  }
}
