import { DamagedError, DeniedError, NotFoundError, StrewError } from '../../../crypto/errors.ts'
import { type PeerId, type UserId, userIdOf } from '../../../crypto/ids.ts'
import type { Random } from '../../../crypto/random.ts'
import { decodeRecord } from '../../../crypto/record.ts'
import { EscrowAttempt, stretchPassphrase } from '../../../crypto/recovery/oprf.ts'
import { type Signed, SigningKey } from '../../../crypto/signature.ts'
import type { PartialPower } from '../../../crypto/threshold/sharing.ts'
import { call } from '../../../network/rpc.ts'
import { sleep } from '../../../platform/clock.ts'
import { formatDuration } from '../../../platform/quantities.ts'
import type { Seated } from '../../../protocol/log/entry.ts'
import { type Failure, gather, shortfall } from '../../../protocol/quorum.ts'
import { escrowMethods, maxNamesakes } from '../../../protocol/recovery/protocol.ts'
import {
  byRootKey,
  type EscrowCard,
  escrowCard,
  escrowedSchema,
  escrowKeyOf,
  escrowNameOf,
} from '../../../protocol/recovery/records.ts'
import { type Asker, nameLiars } from './account.ts'
import { canvass, verified } from './canvass.ts'
import { seatsOf } from './escrow-seats.ts'

/** A key server's pause up to this long is waited out. */
const maxWaitMs = 10_000
const maxWaitShownMs = 86_400_000

type Guesser = Asker & { random: Random }

export interface Opened {
  rootKey: SigningKey
  admission: Signed
}

/** The newest card of each user who has the name, with the one that most servers put first at the front. */
async function findCards(asker: Asker, name: string): Promise<EscrowCard[]> {
  const { replies, failures } = await canvass(asker, {
    subject: `escrow/${name}`,
    async ask(server) {
      const { cards } = await call(asker, server, escrowMethods.find, { name })
      return verified(() => cards.map((card) => escrowCard.open(card, byRootKey)))
    },
  })
  nameLiars(asker, failures)
  const newest = new Map<UserId, EscrowCard>()
  for (const card of replies.flatMap(({ value }) => value)) {
    if (card.serial > (newest.get(card.user)?.serial ?? -1)) newest.set(card.user, card)
  }
  const votesFor = ({ user }: EscrowCard) => replies.filter(({ value }) => value[0]?.user === user).length
  const cards = [...newest.values()].filter((card) => card.name === name)
  if (cards.length > 0) return cards.sort((a, b) => votesFor(b) - votesFor(a)).slice(0, maxNamesakes)
  const why = newest.size > 0 ? 'was moved to another name' : 'is known to no key server that answered'
  throw new NotFoundError(`the escrow "${name}" ${why}. Check the name, or use the recovery code.`)
}

/** One guess, put to all of an escrow's servers. Undefined means that the passphrase is wrong. */
async function guess(
  asker: Guesser,
  card: EscrowCard,
  committee: Seated,
  stretched: Uint8Array,
): Promise<Uint8Array | undefined> {
  const attempt = new EscrowAttempt(stretched, asker.random)
  const request = { user: card.user, key: escrowKeyOf(card), blinded: attempt.request, committee }
  const needed = card.commitments.length
  const indexOf = (server: PeerId) => committee.servers.indexOf(server) + 1
  const evaluations: PartialPower[] = []
  const failures: Failure[] = []
  for (let servers = committee.servers, waited = false; ; waited = true) {
    const asked = await gather(servers, (server) => call(asker, server, escrowMethods.guess, request))
    failures.push(...asked.failures)
    const waits = asked.replies
      .flatMap(({ peer, value }) => (value.status === 'wait' ? { peer, waitMs: value.waitMs } : []))
      .sort((a, b) => a.waitMs - b.waitMs)
    for (const { peer, value } of asked.replies) {
      if (value.status === 'evaluated') evaluations.push({ index: indexOf(peer), share: value.evaluation })
    }
    const { secret, wrongShares, lacking } = attempt.open(card, evaluations, committee.commitments)
    const lies = committee.servers
      .filter((server) => wrongShares.includes(indexOf(server)))
      .map((peer) => ({ peer, error: new DamagedError('its answer does not match its share of the escrow') }))
    const reached = evaluations.length - lies.length
    const waitMs = waits[needed - reached - 1]?.waitMs
    if (lacking && waitMs !== undefined && waitMs <= maxWaitMs && !waited) {
      await sleep(asker.clock, waitMs + maxWaitMs / 100)
      servers = waits.map(({ peer }) => peer)
      continue
    }
    nameLiars(asker, lies)
    if (!lacking) return secret
    if (waitMs === undefined) {
      const wanted = 'key servers needed answered for the escrow'
      const counts = { needed, reached: reached + waits.length }
      throw shortfall(asker.directory, { wanted, ...counts, failures: [...failures, ...lies] })
    }
    const unitMs = waitMs > 120_000 ? 60_000 : 1000
    const wait = formatDuration(Math.ceil(Math.min(waitMs, maxWaitShownMs) / unitMs) * unitMs)
    throw new DeniedError(`there have been too many guesses at "${card.name}". Wait ${wait}, or use the recovery code.`)
  }
}

/** Goes on to the next list of servers only while too few of one answer. */
async function guessAnywhere(asker: Guesser, card: EscrowCard, stretched: Uint8Array) {
  const errors: unknown[] = []
  for (const committee of await seatsOf(asker, card)) {
    try {
      return await guess(asker, card, committee, stretched)
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
      errors.push(error)
    }
  }
  throw errors.find((error) => error instanceof DeniedError) ?? errors[0]
}

function unseal(card: EscrowCard, secret: Uint8Array): Opened {
  const { seed, admission } = decodeRecord(escrowedSchema, secret, 'the escrow')
  const rootKey = new SigningKey(seed)
  if (userIdOf(rootKey.publicKey) !== card.user) throw new DamagedError("the escrow holds another user's key")
  return { rootKey, admission }
}

/** Gets a root key back from the key servers. None of them learns the passphrase. */
export async function openEscrow(
  asker: Guesser,
  { networkId, name: typed, passphrase }: { networkId: string; name: string; passphrase: string },
): Promise<Opened> {
  const name = escrowNameOf(typed)
  const stretched = await stretchPassphrase({ network: networkId, name, passphrase })
  const errors: StrewError[] = []
  for (const card of await findCards(asker, name)) {
    try {
      const secret = await guessAnywhere(asker, card, stretched)
      if (secret) return unseal(card, secret)
      errors.push(new DeniedError(`that is not the passphrase of "${name}". Each wrong guess slows the next.`))
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
      errors.push(error)
    }
  }
  throw errors[0]
}
