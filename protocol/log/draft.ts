import { DeniedError, InvalidError } from '../../crypto/errors.ts'
import type { PeerId, SegmentId } from '../../crypto/ids.ts'
import type { Device } from '../../network/device.ts'
import type { SegmentLookup, SegmentState, Standing, VaultState } from './state.ts'

/** A vault's state while one entry's actions are applied to it. */
export interface Draft {
  state: VaultState
  segment: SegmentLookup
  changed: Map<SegmentId, SegmentState>
  seq: number
  hash: Uint8Array
  author: PeerId
  timeMs: number
  standing: Standing
  /** The author, unless that is a peer. */
  device: Device | undefined
  /** Whether the owner's root key approved this entry. */
  approved: boolean
}

export function ensure(condition: unknown, broken: string): asserts condition {
  if (!condition) throw new InvalidError(`the entry breaks a rule of the log: ${broken}`)
}

export function allow({ standing }: Draft, act: string, ...allowed: Standing[]): void {
  if (!allowed.includes(standing)) throw new DeniedError(`the vault's ${standing} may not ${act}`)
}

export function areDistinct(values: readonly unknown[]): boolean {
  return new Set(values).size === values.length
}
