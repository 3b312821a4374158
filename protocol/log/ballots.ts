import * as z from 'zod'
import { toHex } from '../../crypto/bytes.ts'
import { hash } from '../../crypto/hash.ts'
import { type PeerId, peerIdOf, peerIdSchema, publicKeyOfPeer, type VaultId } from '../../crypto/ids.ts'
import { count, digest } from '../../crypto/record.ts'
import { type SigningKey, signatureSchema, verifies } from '../../crypto/signature.ts'
import { maxClockSkewMs, maxKeyServers } from '../limits.ts'
import { entrySchema, proposerSchema } from './entry.ts'
import { majorityOf, type VaultState } from './state.ts'

// Single-decree Paxos (Lamport, "Paxos Made Simple") for each slot of the log, with the acceptors' answers signed so
// that a proposer cannot misreport them.

/** How far a proposer raises its round on the word of one key server that it can do without. */
export const maxRoundStep = 64

/**
 * The highest round in the slot after `head`. It grows by one each millisecond, so no proposer can use the rounds up,
 * and the next one passes it in a single step however long it has kept at it.
 */
export function maxRoundAt({ head }: VaultState, nowMs: number): number {
  return Math.max(0, Math.floor(nowMs) - head.timeMs + maxClockSkewMs) + maxClockSkewMs
}

export const ballotSchema = z.object({ round: count, proposer: proposerSchema })
export type Ballot = z.infer<typeof ballotSchema>

export function compareBallots(a: Ballot, b: Ballot): number {
  return a.round - b.round || (a.proposer < b.proposer ? -1 : a.proposer > b.proposer ? 1 : 0)
}

export interface Slot {
  vault: VaultId
  seq: number
}

/** A key server will accept no lower ballot, and says what it last accepted. */
export const promiseSchema = z.object({
  server: peerIdSchema,
  accepted: z.object({ ballot: ballotSchema, hash: digest }).optional(),
  signature: signatureSchema,
})
export type BallotPromise = z.infer<typeof promiseSchema>

export const voteSchema = z.object({ server: peerIdSchema, signature: signatureSchema })
export type Vote = z.infer<typeof voteSchema>

/** A majority's accepts of one entry in one ballot. */
export const decisionSchema = z.object({ ballot: ballotSchema, votes: z.array(voteSchema).max(maxKeyServers) })
export type Decision = z.infer<typeof decisionSchema>

/** An entry of the log. The first one needs no decision, since its hash is the vault's ID. */
export const decidedSchema = z.object({ entry: entrySchema, decision: decisionSchema.optional() })
export type Decided = z.infer<typeof decidedSchema>

function promiseClaim({ vault, seq }: Slot, ballot: Ballot, accepted: BallotPromise['accepted']) {
  const earlier = accepted ? [accepted.ballot.round, accepted.ballot.proposer, accepted.hash] : []
  return hash('promise', vault, seq, ballot.round, ballot.proposer, ...earlier)
}

export function signPromise(key: SigningKey, slot: Slot, ballot: Ballot, accepted: BallotPromise['accepted']) {
  return {
    server: peerIdOf(key.publicKey),
    accepted,
    signature: key.sign('promise', promiseClaim(slot, ballot, accepted)),
  }
}

export function isPromise({ server, accepted, signature }: BallotPromise, slot: Slot, ballot: Ballot): boolean {
  if (accepted && compareBallots(accepted.ballot, ballot) >= 0) return false
  return verifies(publicKeyOfPeer(server), 'promise', promiseClaim(slot, ballot, accepted), signature)
}

function voteClaim({ vault, seq }: Slot, ballot: Ballot, entryHash: Uint8Array) {
  return hash('accept', vault, seq, ballot.round, ballot.proposer, entryHash)
}

export function signVote(key: SigningKey, slot: Slot, ballot: Ballot, entryHash: Uint8Array): Vote {
  return { server: peerIdOf(key.publicKey), signature: key.sign('accept', voteClaim(slot, ballot, entryHash)) }
}

export function isVote({ server, signature }: Vote, slot: Slot, ballot: Ballot, entryHash: Uint8Array): boolean {
  return verifies(publicKeyOfPeer(server), 'accept', voteClaim(slot, ballot, entryHash), signature)
}

/** Whether the signers are a majority of the key servers, with none twice and no outsider. */
export function isMajority(servers: readonly PeerId[], signers: readonly { server: PeerId }[]): boolean {
  const members = new Set(signers.map(({ server }) => server).filter((server) => servers.includes(server)))
  return members.size === signers.length && members.size >= majorityOf(servers)
}

export function isDecision({ ballot, votes }: Decision, servers: readonly PeerId[], slot: Slot, entryHash: Uint8Array) {
  return isMajority(servers, votes) && votes.every((vote) => isVote(vote, slot, ballot, entryHash))
}

/**
 * The hashes, in hex, of the entries that a majority's promises allow: `any` if none of them has accepted one.
 *
 * Paxos takes the entry of the highest ballot. A dishonest proposer can have sent several in one ballot. Then the one
 * that may have been decided, with the help of the servers not heard from, is the only safe choice; if two may have
 * been, none is safe until more servers answer.
 */
export function allowedEntries(servers: readonly PeerId[], promises: readonly BallotPromise[]): 'any' | string[] {
  const accepted = promises
    .flatMap((promise) => promise.accepted ?? [])
    .sort((a, b) => compareBallots(b.ballot, a.ballot))
  const highest = accepted[0]?.ballot
  if (!highest) return 'any'
  const latest = accepted.filter(({ ballot }) => compareBallots(ballot, highest) === 0).map(({ hash }) => toHex(hash))
  const unheard = servers.length - promises.length
  const entries = [...new Set(latest)]
  const possible = entries.filter((entry) => latest.filter((h) => h === entry).length + unheard >= majorityOf(servers))
  return possible.length === 0 ? entries : possible.length === 1 ? possible : []
}

/** A key server's word that an entry is in its log. */
export function signConfirmation(key: SigningKey, { vault, seq }: Slot, entryHash: Uint8Array): Uint8Array {
  return key.sign('confirmation', hash('confirmation', vault, seq, entryHash))
}

export function isConfirmation(signature: Uint8Array, server: PeerId, { vault, seq }: Slot, entryHash: Uint8Array) {
  return verifies(publicKeyOfPeer(server), 'confirmation', hash('confirmation', vault, seq, entryHash), signature)
}
