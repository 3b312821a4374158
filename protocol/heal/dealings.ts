import * as z from 'zod'
import { equalBytes } from '../../crypto/bytes.ts'
import { DamagedError, StrewError } from '../../crypto/errors.ts'
import { hash } from '../../crypto/hash.ts'
import { type PeerId, peerIdSchema, publicKeyOfPeer, type VaultId, vaultIdSchema } from '../../crypto/ids.ts'
import { bytesOf, bytesUpTo, count, digest } from '../../crypto/record.ts'
import { type Signed, SignedRecord, signedSchema } from '../../crypto/signature.ts'
import { scalarBytes } from '../../crypto/threshold/formats.ts'
import { committeeSchema } from '../log/entry.ts'

// A dealer signs all that it says, so a wrong dealing or part proves to anyone who made it.

export const smallSigned = signedSchema.extend({ body: bytesUpTo(8 * 1024) })

const dealingSchema = z.object({
  vault: vaultIdSchema,
  plan: digest,
  dealer: peerIdSchema,
  /** Whose share it deals. That is an earlier generation's if the server has come back from a backup. */
  source: committeeSchema,
  commitments: committeeSchema.shape.commitments,
})
export const dealingRecord = new SignedRecord('dealing', dealingSchema)

/** `index` is that of the dealer's share in `source`. */
export type Dealing = z.infer<typeof dealingSchema> & { index: number; id: Uint8Array; signed: Signed }

/** The dealing's polynomial at one new holder's index. */
export const partRecord = new SignedRecord(
  'dealt part',
  z.object({ dealing: digest, index: count, part: bytesOf(scalarBytes) }),
)

function signedBy<T>(open: () => T, what: string): T {
  try {
    return open()
  } catch (error) {
    if (!(error instanceof StrewError)) throw error
    throw new DamagedError(`${what} is not its dealer's`)
  }
}

export function openDealing(signed: Signed, vault: VaultId): Dealing {
  const dealing = signedBy(() => dealingRecord.open(signed, ({ dealer }) => publicKeyOfPeer(dealer)), 'the dealing')
  if (dealing.vault !== vault) throw new DamagedError('the dealing is for another vault')
  const index = dealing.source.servers.indexOf(dealing.dealer) + 1
  return { ...dealing, index, id: hash('dealing id', signed.body), signed }
}

export function openPart(signed: Signed, { dealer, id }: Dealing) {
  const opened = signedBy(() => partRecord.open(signed, publicKeyOfPeer(dealer)), 'the part')
  if (!equalBytes(opened.dealing, id)) throw new DamagedError('the part is of another dealing')
  return opened
}

/** A dealing that is not of its dealer's share, or one with a part that does not fit it. Such a part is no secret. */
export const cheatingSchema = z.object({ dealing: smallSigned, part: smallSigned.optional() })
export type Cheating = z.infer<typeof cheatingSchema>

/** The dealer whom the evidence convicts. Throws DamagedError if it convicts nobody. */
export async function convicted(vault: VaultId, evidence: Cheating): Promise<PeerId> {
  const { isDealingOf } = await import('../../crypto/threshold/redistribution.ts')
  const { verifyKeyShare } = await import('../../crypto/threshold/sharing.ts')
  const dealing = openDealing(evidence.dealing, vault)
  const given = evidence.part && openPart(evidence.part, dealing)
  const isRight = given
    ? verifyKeyShare(dealing.commitments, given.index, given.part)
    : isDealingOf(dealing.source.commitments, dealing)
  if (isRight) throw new DamagedError('it accuses a dealer who dealt rightly')
  return dealing.dealer
}
