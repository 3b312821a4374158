import * as z from 'zod'
import { hash } from '../../crypto/hash.ts'
import { type PeerId, peerIdOf, peerIdSchema, publicKeyOfPeer, type VaultId } from '../../crypto/ids.ts'
import { bytesOf, count, digest, encodeRecord } from '../../crypto/record.ts'
import { type SigningKey, signatureSchema, verifies } from '../../crypto/signature.ts'
import { maxKeyServers, maxListedSuccessors } from '../limits.ts'

// What key servers may change by themselves, and the signatures that such a change carries into the log.

export const healModes = ['any', 'listed', 'off'] as const

/** The owner's standing order. With `listed`, only a peer among `successors` takes a key server's or the auditor's place. */
export const orderSchema = z.object({
  heal: z.enum(healModes),
  successors: z.array(peerIdSchema).max(maxListedSuccessors),
})
export type Order = z.infer<typeof orderSchema>

/** Why a key server, or the auditor, is given up. */
export const departures = ['absent', 'revoked', 'draining', 'shareless', 'cheated'] as const
export type Departure = (typeof departures)[number]

const servers = z.array(peerIdSchema).max(maxKeyServers)

const leavingSchema = z.array(z.object({ peer: peerIdSchema, why: z.enum(departures) })).max(maxKeyServers)

const newSharesSchema = z.strictObject({
  kind: z.literal('shares'),
  /** `seats`: some are given up. `missing`: a server lacks its share. `schedule`: the shares are old. */
  cause: z.enum(['seats', 'missing', 'schedule']),
  servers,
  leaving: leavingSchema,
  /** How many of `servers` must sign for their new share. */
  holders: count,
  /** Key servers that have signed a wrong dealing. */
  cheats: servers,
})
export type NewShares = z.infer<typeof newSharesSchema>

const newAuditorSchema = z.strictObject({ kind: z.literal('auditor'), peer: peerIdSchema, encryptionKey: bytesOf(32) })
export type NewAuditor = z.infer<typeof newAuditorSchema>

export const planSchema = z.strictObject({
  /** The hash of the last entry that changed the key servers, the auditor or the order. The next such ends the plan. */
  basis: digest,
  driver: peerIdSchema,
  timeMs: count,
  change: z.discriminatedUnion('kind', [newSharesSchema, newAuditorSchema]),
})
export type Plan = z.infer<typeof planSchema>

/** A change that was made, in short. Each of `joined` took the place of that one of `left`. */
export const healedSchema = z.object({
  seq: count,
  timeMs: count,
  cause: z.enum([...newSharesSchema.shape.cause.options, 'auditor']),
  left: leavingSchema,
  joined: servers,
  cheats: servers,
})
export type Healed = z.infer<typeof healedSchema>

export const planHash = (vault: VaultId, plan: Plan) => hash('heal plan', vault, encodeRecord(plan))

/** Tells the shares that one run of a plan made from all others under the same key. */
export const generationOf = (vault: VaultId, plan: Plan, commitments: readonly Uint8Array[]) =>
  hash('share generation', planHash(vault, plan), ...commitments)

export const endorsementSchema = z.object({ server: peerIdSchema, signature: signatureSchema })
export type Endorsement = z.infer<typeof endorsementSchema>
export const endorsementsSchema = z.array(endorsementSchema).max(maxKeyServers)

function endorsements(label: string) {
  return {
    sign: (key: SigningKey, subject: Uint8Array): Endorsement => ({
      server: peerIdOf(key.publicKey),
      signature: key.sign(label, subject),
    }),
    /** Those of `servers` that have signed. */
    signers: (all: readonly Endorsement[], subject: Uint8Array, servers: readonly PeerId[]): PeerId[] =>
      servers.filter((one) =>
        all.some(
          ({ server, signature }) => server === one && verifies(publicKeyOfPeer(one), label, subject, signature),
        ),
      ),
  }
}

/** Over a plan's hash: this key server has seen for itself that the plan is called for. */
export const consent = endorsements('heal consent')

/** Over a generation: this key server has checked its share, and has it on its disk. */
export const shareReceipt = endorsements('share receipt')
