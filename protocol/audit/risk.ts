// What the loss of one peer would do to the vaults. The authority asks this, and is a member of none.
import * as z from 'zod'
import { peerIdSchema, vaultIdSchema } from '../../crypto/ids.ts'
import { method } from '../../network/rpc.ts'

export const maxVaultsAtRisk = 1000
const maxRemainingPeers = 65_536

/** How many more holders the vault could lose. Below 0 it has lost too many. Absent where the peer holds none. */
const spare = z.int().optional()

const riskSchema = z.object({ vault: vaultIdSchema, pieces: spare, codewords: spare, shares: spare })
export type Risk = z.infer<typeof riskSchema>

export const leastSpareOf = ({ pieces = Infinity, codewords = Infinity, shares = Infinity }: Risk): number =>
  Math.min(pieces, codewords, shares)

export const worstFirst = (risks: readonly Risk[]): Risk[] =>
  risks.toSorted((a, b) => leastSpareOf(a) - leastSpareOf(b))

/**
 * The vaults that have nothing to spare where `leaving` was, if only the peers in `remaining` count. A key server
 * answers only a caller who has connected with the authority's own key.
 */
export const riskMethod = method(
  'keys',
  'risk',
  z.object({ leaving: peerIdSchema, remaining: z.array(peerIdSchema).max(maxRemainingPeers) }),
  z.object({ risks: z.array(riskSchema).max(maxVaultsAtRisk), complete: z.boolean() }),
)
