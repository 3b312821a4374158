import * as z from 'zod'
import { toHex } from '../../crypto/bytes.ts'
import { hash } from '../../crypto/hash.ts'
import { bytesOf, count } from '../../crypto/record.ts'

/** Of one peer, or of the authority. */
export const maxAddresses = 16
export const maxBootstrapAddresses = 64

/** A multiaddr as text. */
export const addressSchema = z.string().regex(/^\/[!-~]{1,511}$/, 'expected a multiaddr')
export const addressesSchema = z.array(addressSchema).max(maxAddresses)

/** All that a host needs to find a network and to tell it from any other. None of it is secret. */
export const networkCardSchema = z.object({
  authorityKey: bytesOf(32),
  /** Each ends in `/p2p/PEER`. */
  bootstrap: z.array(addressSchema).max(maxBootstrapAddresses),
  /** The policy's number when the card was written. Peers supply the policy itself, and an older one is refused. */
  policyNumber: count,
})

export type NetworkCard = z.infer<typeof networkCardSchema>

export function networkIdOf(authorityKey: Uint8Array): string {
  return toHex(hash('network ID', authorityKey).subarray(0, 16))
}
