import { equalBytes } from '../crypto/bytes.ts'
import { ConflictError, DeniedError, NotFoundError } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { sample } from '../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../crypto/record.ts'
import { signedSchema } from '../crypto/signature.ts'
import { decryptionShare } from '../crypto/threshold/capsule.ts'
import type { Device } from '../network/device.ts'
import { type Route, route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Caller } from '../network/transport.ts'
import type { Database } from '../platform/database.ts'
import { isDiskFull } from '../platform/reserve.ts'
import { fetchCodewords } from '../protocol/keys/codewords.ts'
import { accessRecord, keyMethods, maxAccessPage } from '../protocol/keys/protocol.ts'
import { entryRecord } from '../protocol/log/entry.ts'
import { latestEpochNumber, refusalFor, roleOfDevice, type VaultState } from '../protocol/log/state.ts'
import { blameOf } from '../protocol/quorum.ts'
import { isRootKeyProof } from '../protocol/recovery/protocol.ts'
import { shareIdOf } from './logged-keys.ts'
import type { Logs } from './logs.ts'
import type { Room } from './room.ts'
import type { ShareStore } from './share-store.ts'

/** A device's first share of an epoch in each such period is recorded, which bounds the record's growth. */
const accessPeriodMs = 3_600_000

export interface KeyServerParts {
  database: Database
  logs: Logs
  shares: ShareStore
  room: Room
}

export function decryptionRoutes({ database, logs, shares, room }: KeyServerParts, place: PeerSurroundings): Route[] {
  /** An entry that this server has accepted may be decided already, so a removal counts from then. */
  function memberDevice(vault: VaultId, caller: Caller): Device {
    if (caller.kind !== 'client') throw new DeniedError("only a vault's members get decryption shares")
    const { state } = logs.follower(vault)
    const accepted = logs.slots.of(state).accepted
    for (const view of [state, accepted ? logs.ledger.check(state, accepted.entry).state : state]) {
      if (!roleOfDevice(view, caller.device)) throw new DeniedError(refusalFor(view, caller))
    }
    return caller.device
  }

  async function record(vault: VaultId, epoch: number, { user, device }: Device): Promise<void> {
    const timeMs = Math.floor(place.clock.now())
    const signed = encodeRecord(accessRecord.sign(place.identity, { vault, epoch, user, device, timeMs }))
    const period = Math.floor(timeMs / accessPeriodMs)
    const sql = 'INSERT OR IGNORE INTO accesses VALUES (?, ?, ?, ?, ?)'
    try {
      await room.reserve.backing(() => database.run(sql, vault, device, epoch, period, signed))
    } catch (error) {
      if (!isDiskFull(error)) throw error
      place.journal.warn('gave a share, and has no room to record that', { vault, epoch, user, device })
    }
    place.journal.count('decryption_shares_total')
  }

  return [
    route(keyMethods.share, async ({ vault, epoch: number, capsuleId, generation, ask, skip }, { caller, signal }) => {
      const isMeant = ({ committee }: VaultState) => committee.generation?.join() === generation?.join()
      let state = await logs.admit(vault, caller, 'party')
      if (latestEpochNumber(state) < number || !isMeant(state))
        state = await logs.admit(vault, caller, 'party', state.head.seq + 1)
      memberDevice(vault, caller)
      const epoch = state.epochs.find(({ capsule }) => capsule.epoch === number)
      if (!epoch) throw new NotFoundError(`its log names no capsule for epoch ${number}`)
      // On another branch of a fork, its true share would look like a lie.
      if (!equalBytes(epoch.capsule.id, capsuleId))
        throw new ConflictError(`its log names another capsule for epoch ${number}`)
      if (!isMeant(state)) throw new ConflictError('its log names other shares of the key')
      const keyShare = state.removal?.purged ? undefined : shares.shareFor(state)
      if (!keyShare) throw new NotFoundError('it holds no share for this vault')

      const unasked = epoch.holders.filter((holder) => !skip.includes(holder))
      const holders = sample(place.random, unasked, unasked.length)
      const { fetched, failures } = await fetchCodewords(place, { state, capsuleId, holders, wanted: ask, signal })
      await record(vault, number, memberDevice(vault, caller))
      return {
        share: decryptionShare(vault, capsuleId, keyShare),
        codewords: fetched.map(({ signed }) => signed),
        failed: blameOf(failures),
      }
    }),

    route(keyMethods.rescue, async ({ vault, seq, epoch, publicKey, generation, proof, capsuleId }, { caller }) => {
      const { owner } = await logs.admit(vault, caller, 'party', capsuleId ? 0 : seq)
      const device = memberDevice(vault, caller)
      if (device.user !== owner || !isRootKeyProof(proof, owner, place.transport.self, caller.id)) {
        throw new DeniedError("only the owner's recovery code rescues a vault")
      }
      const logged = logs.ledger.entryAt(vault, seq)
      const capsule = (logged ? entryRecord.peek(logged.entry.signed).actions : [])
        .flatMap((action) => (action.type === 'epoch' ? action.epoch.capsule : []))
        .find((candidate) => candidate.epoch === epoch)
      const id = capsuleId ?? capsule?.id
      if (!id) throw new NotFoundError(`its log names no capsule for epoch ${epoch}`)
      const keyShare = shares.shareUnder(vault, shareIdOf({ commitments: [publicKey], generation }))
      if (!keyShare) throw new NotFoundError('it holds no share under that key')
      await record(vault, epoch, device)
      return { share: decryptionShare(vault, id, keyShare) }
    }),

    route(keyMethods.accesses, async ({ vault, skip }, { caller }) => {
      await logs.admit(vault, caller, 'party')
      memberDevice(vault, caller)
      const sql = 'SELECT record FROM accesses WHERE vault = ? ORDER BY rowid LIMIT ? OFFSET ?'
      const rows = database.all<{ record: Uint8Array }>(sql, vault, maxAccessPage, skip)
      return { records: rows.map((row) => decodeRecord(signedSchema, row.record, 'a stored access')) }
    }),
  ]
}
