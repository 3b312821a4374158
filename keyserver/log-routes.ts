import { equalBytes } from '../crypto/bytes.ts'
import { ConflictError, DeniedError, InvalidError, NotFoundError, UnavailableError } from '../crypto/errors.ts'
import { type Route, route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Caller } from '../network/transport.ts'
import { isKeyServer } from '../network/transport.ts'
import { openTicket, publicMethods, ticketRecord } from '../protocol/audit/public-protocol.ts'
import { keyMethods } from '../protocol/keys/protocol.ts'
import { isDecision, signConfirmation } from '../protocol/log/ballots.ts'
import { entryBytes, entryHash, entryRecord } from '../protocol/log/entry.ts'
import { logMethods, maxPageBytes } from '../protocol/log/protocol.ts'
import { maxRulingAgeMs, openRuling } from '../protocol/log/ruling.ts'
import { standingOf } from '../protocol/log/state.ts'
import type { Acceptor } from './acceptor.ts'
import type { Bearings } from './bearings.ts'
import { checkpointRoute } from './checkpoints.ts'
import type { Healing } from './healing/index.ts'
import type { Logs } from './logs.ts'
import { objectionToNewcomers } from './newcomers.ts'
import type { Room } from './room.ts'

/** Every server sends these with its head, which saves a reader who is a little behind one round trip. */
const withHead = { entries: 16, bytes: 32 * 1024 }

/** A reader only finishes others' entries, as does a key server with no plan. With higher rounds it could outbid the writers for ever. */
const maxReaderRound = 1024

interface LogParts {
  logs: Logs
  acceptor: Acceptor
  bearings: Bearings
  room: Room
  healing: Pick<Healing, 'hasConsented'>
}

/** A storage peer needs the public part alone. */
const getsSecrets = (caller: Caller) => caller.kind !== 'peer' || caller.roles.some((role) => role !== 'storage')

export function logRoutes({ logs, acceptor, bearings, room, healing }: LogParts, place: PeerSurroundings): Route[] {
  const { ledger } = logs
  return [
    checkpointRoute(logs),

    route(logMethods.head, async ({ vault, seq, serial = -1, withSlot }, { caller }) => {
      logs.requireShare(await logs.admit(vault, caller, 'follower'))
      // Key servers that start together ask each other.
      const isFellow = isKeyServer(caller)
      const isSure = isFellow || (await bearings.take(vault))
      const { state } = logs.follower(vault)
      const { head } = state
      const ruling = ledger.ruling(vault)
      if (!isFellow && (head.seq < seq - 1 || serial > (ruling?.serial ?? -1))) logs.catchUp(vault).catch(() => {})
      const page = ledger.page(vault, seq + 1, { ...withHead, secrets: getsSecrets(caller) })
      return {
        seq: head.seq,
        hash: ledger.hashAt(vault, Math.min(seq, head.seq)),
        accepted: logs.slots.hasAccepted(state),
        entries: page.filter(({ entry }) => entryBytes(entry) <= withHead.bytes),
        ruling: ruling && ruling.serial > serial ? ruling.signed : undefined,
        later: bearings.later(state),
        unsure: !isSure || undefined,
        slot: withSlot && isFellow ? logs.slots.of(state) : undefined,
        setAside: logs.setAside.tip(vault),
      }
    }),

    route(logMethods.read, async ({ vault, from, limit, setAside }, { caller }) => {
      await logs.admit(vault, caller, setAside ? 'party' : 'follower')
      const page = (entries: number) =>
        ledger.page(vault, from, { entries, bytes: maxPageBytes, secrets: getsSecrets(caller) })
      return { entries: setAside ? logs.setAside.page(vault, from, limit, page) : page(limit) }
    }),

    route(logMethods.rule, async ({ vault, servers, ruling: signed, ballot, entry }, { caller, signal }) => {
      const follower = logs.follower(vault)
      if (!ledger.state(vault)) throw new NotFoundError('it does not keep this vault')
      const ruling = openRuling(signed, follower.state)
      const { seq, previous, author } = entryRecord.peek(entry.signed)
      // Anyone else could keep a ruling that got no majority, and undo with it all that was written since.
      if (caller.id !== author) throw new DeniedError('only the device that made a ruling brings it')
      if (seq !== ruling.seq || !equalBytes(entryHash(entry), ruling.hash))
        throw new InvalidError('the ruling names another entry')
      const checkIsNewest = () => {
        const isLate =
          ruling.serial < (ledger.ruling(vault)?.serial ?? 0) ||
          Math.abs(ruling.madeMs - place.clock.now()) > maxRulingAgeMs
        if (isLate && !ledger.has(vault, ruling))
          throw new ConflictError('the ruling is not the newest, or is dated wrongly')
      }
      checkIsNewest()
      if (!ledger.has(vault, ruling)) {
        const sources = servers.filter((server) => server !== place.transport.self)
        const options = { signal, lastSeq: seq - 1 }
        for (const server of sources) await follower.pull(server, options).catch(() => {})
        await follower.takeBranch({ seq: seq - 1, hash: previous }, sources, options)
        checkIsNewest()
      }
      return { vote: acceptor.obey(ruling, ballot, entry) }
    }),

    route(logMethods.prepare, async (request, { caller }) => {
      const state = await logs.admit(request.vault, caller, 'party', request.seq - 1)
      const standing = standingOf(state, caller)
      const onlyReads =
        standing === 'reader' || (standing === 'key server' && !healing.hasConsented(state.id, caller.id))
      if (request.ballot.round > maxReaderRound && onlyReads) {
        throw new UnavailableError('a writer has to finish this entry')
      }
      await bearings.require(request.vault)
      return acceptor.prepare(request)
    }),

    route(logMethods.accept, async (request, { caller }) => {
      await logs.admit(request.vault, caller, 'party', request.seq - 1)
      const { vault, entry } = request
      await bearings.require(vault)
      const objection = (await room.objectionTo(entry)) ?? (await objectionToNewcomers(place, logs, vault, entry))
      return acceptor.accept(request, caller, objection)
    }),

    route(keyMethods.hold, async (request, { caller }) => {
      if (!isKeyServer(caller)) throw new DeniedError('only a key server asks that')
      await logs.admit(request.vault, caller, 'follower', request.seq - 1)
      logs.holdShare(request)
      return {}
    }),

    route(logMethods.learn, async ({ vault, seq, decision, entry: sent }, { caller }) => {
      await logs.admit(vault, caller, 'party', seq - 1)
      const { state } = logs.follower(vault)
      const { head, committee } = state
      const entry = seq === head.seq + 1 ? (sent ?? logs.slots.of(state).accepted?.entry) : undefined
      if (entry && isDecision(decision, committee.servers, { vault, seq }, entryHash(entry))) {
        ledger.append(vault, [{ entry, decision }])
        place.journal.count('log_entries_total')
      }
      return { seq: logs.follower(vault).state.head.seq, hash: ledger.hashAt(vault, seq) }
    }),

    // It tells of no slot later than one that the caller knows to be decided, and of no entry's content.
    route(logMethods.compare, ({ vault, seq, hash, decision }) => {
      const state = ledger.state(vault)
      if (!state || !isDecision(decision, state.committee.servers, { vault, seq }, hash))
        throw new DeniedError('that is no decision of an entry of this vault')
      const shared = Math.min(seq, state.head.seq)
      const own = ledger.entryAt(vault, shared)
      if (!own?.decision) throw new NotFoundError(`it has no decision of entry ${shared}`)
      return { seq: shared, hash: entryHash(own.entry), decision: own.decision }
    }),

    route(logMethods.confirm, async (slot, { caller }) => {
      await logs.admit(slot.vault, caller, 'follower', slot.seq)
      const hash = ledger.hashAt(slot.vault, slot.seq)
      if (!hash) throw new NotFoundError(`it does not have entry ${slot.seq}`)
      return { signature: signConfirmation(place.identity, slot, hash) }
    }),

    route(publicMethods.placements, ({ ticket, after }) => {
      const admits = openTicket(ticket, place.clock.now())
      const state = ledger.state(ticketRecord.peek(ticket).vault)
      if (!state) throw new NotFoundError('it does not keep this vault')
      if (!admits(state)) throw new DeniedError('the audit ticket is not valid for this vault any more')
      return { servers: state.committee.servers, placements: logs.publicPlacements(state, after) }
    }),

    route(logMethods.vaults, ({ skip }, { caller }) => {
      if (caller.kind === 'guest') throw new DeniedError('a guest has no vaults')
      return { vaults: logs.vaultsOf(caller.kind === 'client' ? caller.device.user : caller.id, skip) }
    }),
  ]
}
