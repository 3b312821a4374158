import * as z from 'zod'
import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError } from '../../crypto/errors.ts'
import {
  type PeerId,
  peerIdSchema,
  publicKeyOfPeer,
  userIdSchema,
  type VaultId,
  vaultIdSchema,
} from '../../crypto/ids.ts'
import { bytesOf, count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord, signatureSchema, signedSchema } from '../../crypto/signature.ts'
import {
  type Codeword,
  ciphertextBytes,
  codewordSchema,
  g1Bytes,
  g2Bytes,
  scalarBytes,
} from '../../crypto/threshold/formats.ts'
import { method } from '../../network/rpc.ts'
import { maxKeyServers, maxN } from '../limits.ts'
import { capsuleSchema, codewordReceiptSchema, committeeSchema, entrySchema, seatedSchema } from '../log/entry.ts'
import { addressedSchema } from '../log/protocol.ts'
import { blameSchema } from '../quorum.ts'

export const maxAccessPage = 1000
export const fullKeyServerNotice =
  'its disk is full, so it takes no new data. Make room there, or replace it with `strew vault reshare`.'

/** A codeword as its holder signed it, so that a wrong one names its maker. */
export const codewordRecord = new SignedRecord(
  'codeword',
  z.object({ vault: vaultIdSchema, capsuleId: digest, holder: peerIdSchema, codeword: codewordSchema }),
)

export function openCodeword(
  signed: Signed,
  vault: VaultId,
  capsuleId: Uint8Array,
): { holder: PeerId; codeword: Codeword } {
  const opened = codewordRecord.open(signed, ({ holder }) => publicKeyOfPeer(holder))
  if (opened.vault !== vault || !equalBytes(opened.capsuleId, capsuleId)) {
    throw new DamagedError('the codeword belongs to another capsule')
  }
  return opened
}

/** A key server's record that it gave a device a decryption share. */
export const accessRecord = new SignedRecord(
  'share access',
  z.object({ vault: vaultIdSchema, epoch: count, user: userIdSchema, device: peerIdSchema, timeMs: count }),
)

export const keyMethods = {
  /** Gives a key server its share, with the first entry of a new vault or ahead of the entry that changes servers. */
  deal: method(
    'keys',
    'deal',
    addressedSchema.extend({ first: entrySchema.optional(), committee: committeeSchema, share: bytesOf(scalarBytes) }),
    z.object({}),
  ),
  /** From a key server that is asked to vote for a change of servers in entry `seq`, to each of the new ones. */
  hold: method(
    'keys',
    'hold',
    z.object({ vault: vaultIdSchema, seq: count, previous: digest, publicKey: bytesOf(g2Bytes) }),
    z.object({}),
  ),
  /** The server fetches codewords from `ask` holders that answer, leaving out those in `skip`. */
  share: method(
    'keys',
    'share',
    z.object({
      vault: vaultIdSchema,
      epoch: count,
      capsuleId: digest,
      /** Of the shares that the caller will check the answer against, once the vault has healed. */
      generation: digest.optional(),
      ask: z.int().min(0).max(maxN),
      skip: z.array(peerIdSchema).max(maxN),
    }),
    z.object({
      share: bytesOf(g1Bytes),
      codewords: z.array(signedSchema).max(maxN),
      failed: blameSchema,
    }),
  ),
  /** For the owner's root key alone: a share under `publicKey`, replaced or not, of the capsule that entry `seq` logged. */
  rescue: method(
    'keys',
    'rescue',
    z.object({
      vault: vaultIdSchema,
      seq: count,
      epoch: count,
      publicKey: bytesOf(g2Bytes),
      generation: digest.optional(),
      proof: signatureSchema,
      /** For a capsule on another branch of a fork, which the server's log does not name. */
      capsuleId: digest.optional(),
    }),
    z.object({ share: bytesOf(g1Bytes) }),
  ),
  /** For a member, the auditor or a key server: a proof that the server knows its share under `committee`, which entry `seq` has. */
  prove: method(
    'keys',
    'prove',
    z.object({ vault: vaultIdSchema, seq: count, committee: seatedSchema, nonce: digest }),
    // `full`: its disk is, so it votes for no new data.
    z.discriminatedUnion('status', [
      z.object({ status: z.literal('proved'), proof: bytesOf(2 * scalarBytes), full: z.boolean() }),
      z.object({ status: z.literal('damaged'), full: z.boolean() }),
      z.object({ status: z.literal('lost') }),
    ]),
  ),
  accesses: method(
    'keys',
    'accesses',
    z.object({ vault: vaultIdSchema, skip: count }),
    z.object({ records: z.array(signedSchema).max(maxAccessPage) }),
  ),
}

export const codewordMethods = {
  /** The peer draws its coefficients and keeps its combination. A ciphertext that it is not sent is null. */
  keep: method(
    'codewords',
    'keep',
    addressedSchema.extend({
      capsule: capsuleSchema,
      ciphertexts: z.array(bytesOf(ciphertextBytes).nullable()).max(maxKeyServers),
    }),
    z.object({ receipt: codewordReceiptSchema }),
  ),
  /** A codeword under a replaced threshold key needs `proof` of the owner's root key. */
  fetch: method(
    'codewords',
    'fetch',
    addressedSchema.extend({ capsuleId: digest, proof: signatureSchema.optional() }),
    z.object({ codeword: signedSchema }),
  ),
}
