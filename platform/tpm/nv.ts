// The TPM's non-volatile memory.
import { algorithms, join, Reader, sized, u16, u32 } from '../../crypto/attestation/wire.ts'
import { type Esys, type Handle, password, sessions } from './esys.ts'

/** TPMA_NV. */
export const nvAttributes = {
  platformWrite: 0x1,
  authWrite: 0x4,
  counter: 0x10,
  ownerRead: 0x2_0000,
  authRead: 0x4_0000,
  noDA: 0x200_0000,
  written: 0x2000_0000,
  platformCreate: 0x4000_0000,
}

/** Small enough for the transfer buffer of any PC TPM. */
const partBytes = 512

/** A TPMS_NV_PUBLIC with no policy. */
export function nvArea(index: number, attributes: number, sizeBytes: number): Buffer {
  return join(u32(index), u16(algorithms.sha256), u32(attributes), sized(), u16(sizeBytes))
}

export async function describeNv(esys: Esys, handle: Handle) {
  const area = (await esys.read('NV_ReadPublic', [handle, ...sessions()], 'TPM2B_NV_PUBLIC', 1)).sized()
  const reader = new Reader(area, "the TPM's answer")
  reader.take(6)
  const written = (reader.u32() & nvAttributes.written) !== 0
  reader.sized()
  return { area, written, sizeBytes: reader.u16() }
}

export async function readNv(esys: Esys, handle: Handle, sizeBytes: number): Promise<Buffer> {
  const parts = []
  for (let at = 0; at < sizeBytes; at += partBytes) {
    const args = [handle, handle, ...sessions(password), Math.min(partBytes, sizeBytes - at), at]
    parts.push((await esys.read('NV_Read', args, 'TPM2B_MAX_NV_BUFFER')).sized())
  }
  return join(...parts)
}
