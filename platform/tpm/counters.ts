// Strew's two counters. Neither can be set back: a counter that is removed and defined again starts above every value
// that it had, and any other kind of index has another Name, which no seal accepts.
import { nameOf } from '../../crypto/attestation/public-area.ts'
import { hexCode, sized } from '../../crypto/attestation/wire.ts'
import { ConflictError } from '../../crypto/errors.ts'
import { type Esys, type Handle, hierarchies, password, sessions } from './esys.ts'
import { describeNv, nvArea, nvAttributes, readNv } from './nv.ts'

/** In the range that the TCG's handle registry leaves to the TPM's owner. */
export const counterIndices = {
  /** Ends old seals. */
  seal: 0x0185_7e00,
  /** Lets a role notice that its folder was restored from a backup. */
  folder: 0x0185_7e01,
}
const counterBytes = 8

const attributes = nvAttributes.counter | nvAttributes.authWrite | nvAttributes.authRead | nvAttributes.noDA
const areaOf = (index: number, written: boolean) =>
  nvArea(index, written ? attributes | nvAttributes.written : attributes, counterBytes)
export const sealCounterName = nameOf(areaOf(counterIndices.seal, true))

export interface Counter {
  handle: Handle
  /** Undefined until the first `advance`. */
  value: bigint | undefined
}

const readValue = async (esys: Esys, handle: Handle) => (await readNv(esys, handle, counterBytes)).readBigUInt64BE()

/** Defines the counter on first use. */
export async function openCounter(esys: Esys, index: number): Promise<Counter> {
  const handle =
    (await esys.nvIndex(index)) ?? (await esys.defineNvIndex(hierarchies.owner, sized(areaOf(index, false))))
  const { area, written } = await describeNv(esys, handle)
  if (!area.equals(areaOf(index, written))) {
    throw new ConflictError(`another program uses the TPM's NV index ${hexCode(index)}, which Strew needs`)
  }
  return { handle, value: written ? await readValue(esys, handle) : undefined }
}

/** Returns the new value. The TPM chooses the first, and each later one is one more. */
export async function advance(esys: Esys, handle: Handle): Promise<bigint> {
  await esys.run('NV_Increment', [handle, handle, ...sessions(password)])
  return readValue(esys, handle)
}

/** A seal compares with its counter, so that one is given a value on first use. */
export async function readSealCounter(esys: Esys): Promise<{ handle: Handle; value: bigint }> {
  const { handle, value } = await openCounter(esys, counterIndices.seal)
  return { handle, value: value ?? (await advance(esys, handle)) }
}
