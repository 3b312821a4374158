// The counter that ends old seals. It cannot be set back: a counter that is removed and defined again starts above
// every value that it had, and any other kind of index has another Name, which no seal accepts.
import { nameOf } from '../../crypto/attestation/public-area.ts'
import { hexCode, sized } from '../../crypto/attestation/wire.ts'
import { ConflictError } from '../../crypto/errors.ts'
import { type Esys, type Handle, hierarchies, password, sessions } from './esys.ts'
import { describeNv, nvArea, nvAttributes, readNv } from './nv.ts'

/** In the range that the TCG's handle registry leaves to the TPM's owner. */
export const counterIndex = 0x0185_7e00
const counterBytes = 8

const attributes = nvAttributes.counter | nvAttributes.authWrite | nvAttributes.authRead | nvAttributes.noDA
const freshArea = nvArea(counterIndex, attributes, counterBytes)
const writtenArea = nvArea(counterIndex, attributes | nvAttributes.written, counterBytes)
export const counterName = nameOf(writtenArea)

export interface Counter {
  handle: Handle
  value: bigint
}

export async function advance(esys: Esys, handle: Handle): Promise<void> {
  await esys.run('NV_Increment', [handle, handle, ...sessions(password)])
}

/** Reads the counter, which is defined on first use. */
export async function readCounter(esys: Esys): Promise<Counter> {
  const handle = (await esys.nvIndex(counterIndex)) ?? (await esys.defineNvIndex(hierarchies.owner, sized(freshArea)))
  const { area, written } = await describeNv(esys, handle)
  if (!area.equals(written ? writtenArea : freshArea)) {
    throw new ConflictError(`another program uses the TPM's NV index ${hexCode(counterIndex)}, which Strew needs`)
  }
  if (!written) await advance(esys, handle)
  return { handle, value: (await readNv(esys, handle, counterBytes)).readBigUInt64BE() }
}
