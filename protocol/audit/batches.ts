import * as z from 'zod'
import { answerBytes, TokenMaker, tokensPerBatch } from '../../crypto/audit/tokens.ts'
import type { EncryptionKey } from '../../crypto/encryption-key.ts'
import { DamagedError } from '../../crypto/errors.ts'
import type { SegmentId, VaultId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import { bytesOf, bytesUpTo, decodeRecord, encodeRecord } from '../../crypto/record.ts'
import type { Shape } from '../../crypto/segment.ts'
import { maxK } from '../limits.ts'
import type { Segment } from '../log/entry.ts'

const maxTokensPerBatch = 64
/** Of a segment's size, for one verifier. */
const tokenShare = 0.0025

export const batchSchema = z.object({
  key: bytesOf(32),
  tokens: z
    .array(bytesUpTo(maxK * answerBytes))
    .min(1)
    .max(maxTokensPerBatch),
})
export type Batch = z.infer<typeof batchSchema>

/** Fetching a segment costs far more than tokens do, so a verifier that has to makes as many as it may keep. */
export function renewalCount({ pieceBytes }: Shape): number {
  return Math.max(tokensPerBatch, Math.min(maxTokensPerBatch, Math.floor((tokenShare * pieceBytes) / answerBytes)))
}

/** Makes a batch under a fresh key from a segment's ciphertext. */
export class BatchMaker {
  readonly #key: Uint8Array
  readonly #maker: TokenMaker

  constructor(shape: Shape, count: number, random: Random) {
    this.#key = random(32)
    this.#maker = new TokenMaker(this.#key, shape, shape.k, { count })
  }

  add(firstStripe: number, stripes: readonly (readonly Uint8Array[])[]): void {
    for (const [i, blocks] of stripes.entries()) this.#maker.add(firstStripe + i, blocks)
  }

  finish(): Batch {
    return { key: this.#key, tokens: this.#maker.finish() }
  }
}

const sealedSchema = z.object({ sender: bytesOf(32), message: bytesUpTo(2 ** 15) })
const contextOf = (vault: VaultId, segment: SegmentId) => ['audit tokens', vault, segment]

/** Encrypts a writer's batch to the public half of the audit key, so that no other member can learn it. */
export async function sealBatch(
  batch: Batch,
  parties: { sender: EncryptionKey; auditKey: Uint8Array; vault: VaultId; segment: SegmentId },
  random: Random,
): Promise<Uint8Array> {
  const { sender, auditKey, vault, segment } = parties
  const { signcrypt } = await import('../../crypto/audit/delegation.ts')
  const context = contextOf(vault, segment)
  const message = await signcrypt({ sender, recipient: auditKey, context }, encodeRecord(batch), random)
  return encodeRecord({ sender: sender.publicKey, message })
}

export async function openBatch(sealed: Uint8Array, auditKey: EncryptionKey, vault: VaultId, segment: Segment) {
  const { unsigncrypt } = await import('../../crypto/audit/delegation.ts')
  const { sender, message } = decodeRecord(sealedSchema, sealed, "a writer's tokens")
  const opened = await unsigncrypt({ sender, recipient: auditKey, context: contextOf(vault, segment.id) }, message)
  const batch = decodeRecord(batchSchema, opened, "a writer's tokens")
  if (batch.tokens.some(({ length }) => length !== segment.k * answerBytes))
    throw new DamagedError("a writer's tokens do not fit the segment")
  return batch
}
