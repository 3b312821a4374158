import * as z from 'zod'
import {
  maxPiecesPerChallenge,
  publicProofSchema,
  publicTagBytes,
  tagKeySchema,
} from '../../crypto/audit/public-formats.ts'
import { DeniedError } from '../../crypto/errors.ts'
import { peerIdSchema, publicKeyOfPeer, segmentIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesUpTo, count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord, signedSchema } from '../../crypto/signature.ts'
import { openDeviceCertificate } from '../../network/device.ts'
import { method } from '../../network/rpc.ts'
import { maxKeyServers, maxN } from '../limits.ts'
import { holderSchema, pointSchema, segmentSchema } from '../log/entry.ts'
import { addressedSchema } from '../log/protocol.ts'
import { roleOfDevice, type VaultState } from '../log/state.ts'

export const placementsPerPage = 500
const maxSpansPerPiece = 2048

/** The owner's word that its bearer may see a vault's placements and ask for proofs. */
export const ticketRecord = new SignedRecord(
  'audit ticket',
  z.object({ vault: vaultIdSchema, certificate: signedSchema, expiresAtMs: count.optional() }),
)

/** Returns the test of a ticket against its vault. Barring the device that signed it withdraws it. */
export function openTicket(signed: Signed, nowMs: number): (state: VaultState) => boolean {
  const device = openDeviceCertificate(ticketRecord.peek(signed).certificate)
  const { vault, expiresAtMs = Infinity } = ticketRecord.open(signed, publicKeyOfPeer(device.device))
  if (expiresAtMs <= nowMs) throw new DeniedError('the audit ticket has expired. Ask the owner for a new one.')
  return (state) => state.id === vault && state.settings.publicAudit && roleOfDevice(state, device) === 'owner'
}

const publicPlacementSchema = segmentSchema
  .pick({ id: true, k: true, size: true })
  .extend({ holders: z.array(holderSchema.extend({ tagKey: digest.optional() })).max(maxN) })
export type PublicPlacement = z.infer<typeof publicPlacementSchema>

const pieceSchema = z.object({ segment: segmentIdSchema, point: pointSchema })

export const publicMethods = {
  /** From a key server: the placements that follow `after`, by ID. It names no member and shows no entry. */
  placements: method(
    'log',
    'placements',
    z.object({ ticket: signedSchema, after: segmentIdSchema.optional() }),
    z.object({
      servers: z.array(peerIdSchema).min(1).max(maxKeyServers),
      placements: z.array(publicPlacementSchema).max(placementsPerPage),
    }),
  ),
  /** Gives a holder its piece's tags. It answers `kept: false` if it needs the tagger's public key with them. */
  keepTags: method(
    'audits',
    'keepTags',
    addressedSchema.extend({
      ...pieceSchema.shape,
      key: digest,
      publicKey: tagKeySchema.optional(),
      tags: bytesUpTo(maxSpansPerPiece * publicTagBytes),
    }),
    z.object({ kept: z.boolean() }),
  ),
  /** One proof for pieces that one key tagged. In its place the holder may name the pieces that it cannot prove. */
  prove: method(
    'audits',
    'prove',
    addressedSchema.extend({
      ticket: signedSchema,
      key: digest,
      withKey: z.boolean(),
      seed: digest,
      pieces: z.array(pieceSchema).min(1).max(maxPiecesPerChallenge),
    }),
    z.object({
      proof: publicProofSchema.optional(),
      publicKey: tagKeySchema.optional(),
      lacking: z.array(segmentIdSchema).max(maxPiecesPerChallenge),
    }),
  ),
}
