import * as z from 'zod'
import { hash } from '../../crypto/hash.ts'
import { type PeerId, rootKeyOfUser, type UserId, userIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesOf, count } from '../../crypto/record.ts'
import { type SigningKey, signatureSchema, verifies } from '../../crypto/signature.ts'
import { g1Bytes, g2Bytes, scalarBytes } from '../../crypto/threshold/formats.ts'
import { method } from '../../network/rpc.ts'
import { entrySchema, seatedSchema } from '../log/entry.ts'
import { accountRecordSchema, nameSchema, smallSignedSchema } from './records.ts'

export const maxChangesPage = 100
/** Users can share a name only if key servers granted it while they could not hear of each other. */
export const maxNamesakes = 4
/** One user's shares on one server: the escrow's, and those of dealings that no card has followed. */
export const maxEscrowShares = 8

const proofLabel = 'root key proof'
const proofOf = (server: PeerId, caller: PeerId) => hash('root key proof parties', server, caller)

/** Shows one server that one caller holds the root key. It is of no use to that server, or to anyone else. */
export const proveRootKey = (rootKey: SigningKey, server: PeerId, caller: PeerId): Uint8Array =>
  rootKey.sign(proofLabel, proofOf(server, caller))

export const isRootKeyProof = (proof: Uint8Array, user: UserId, server: PeerId, caller: PeerId): boolean =>
  verifies(rootKeyOfUser(user), proofLabel, proofOf(server, caller), proof)

const account = z.array(accountRecordSchema).max(3)

/** A place in one server's list of changes. `run` is drawn each time that the server starts. */
const cursorSchema = z.object({ run: bytesOf(16), change: count })
export type Cursor = z.infer<typeof cursorSchema>

export const accountMethods = {
  deposit: method('recovery', 'deposit', z.object({ records: account }), z.object({})),
  /** The whole account, for the holder of its root key. The count of guesses at its escrow starts again. */
  fetch: method(
    'recovery',
    'fetch',
    z.object({ user: userIdSchema, proof: signatureSchema }),
    z.object({ records: account }),
  ),
  /** Any user's newest bar. */
  bar: method('recovery', 'bar', z.object({ user: userIdSchema }), z.object({ records: account })),
  /** For key servers: the records that this one has taken since the cursor. */
  changes: method(
    'recovery',
    'changes',
    z.object({ after: cursorSchema.optional() }),
    z.object({ records: z.array(accountRecordSchema).max(maxChangesPage), cursor: cursorSchema }),
  ),
}

export const escrowMethods = {
  /** Gives a server its share, and reserves the name there for a while. */
  deal: method(
    'recovery',
    'deal',
    z.object({ deal: smallSignedSchema, share: bytesOf(scalarBytes), first: entrySchema.optional() }),
    z.object({}),
  ),
  /** The cards of the users who hold or held a name, the server's first choice first. */
  find: method(
    'recovery',
    'find',
    z.object({ name: nameSchema }),
    z.object({ cards: z.array(smallSignedSchema).max(maxNamesakes) }),
  ),
  /** Who has an escrow's shares, by this server's copy of its log. */
  seats: method(
    'recovery',
    'seats',
    z.object({ user: userIdSchema, log: vaultIdSchema }),
    z.object({ seated: z.object({ seq: count, committee: seatedSchema }).optional() }),
  ),
  guess: method(
    'recovery',
    'guess',
    z.object({
      user: userIdSchema,
      key: bytesOf(g2Bytes),
      blinded: bytesOf(g1Bytes),
      committee: seatedSchema.optional(),
    }),
    z.discriminatedUnion('status', [
      z.object({ status: z.literal('evaluated'), evaluation: bytesOf(g1Bytes) }),
      z.object({ status: z.literal('wait'), waitMs: count }),
    ]),
  ),
  /** The caller's own card, and the public keys of the escrows whose shares this server holds for it. */
  status: method(
    'recovery',
    'status',
    z.object({}),
    z.object({ records: account, keys: z.array(bytesOf(g2Bytes)).max(maxEscrowShares), guesses: count }),
  ),
}
