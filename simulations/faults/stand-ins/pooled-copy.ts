const slabBytes = 2 ** 16
/** Far below what `free` in crypto/bytes.ts would detach. */
const maxSlabbedBytes = 2048
let slab = new ArrayBuffer(slabBytes)
let slabUsed = 0

/** Small copies share a slab, since a buffer of its own costs more than all else about a value. */
export function pooledCopy(source: Uint8Array, start: number, length: number): Uint8Array {
  if (length > maxSlabbedBytes) return new Uint8Array(source.subarray(start, start + length))
  if (slabUsed + length > slabBytes) [slab, slabUsed] = [new ArrayBuffer(slabBytes), 0]
  const copy = new Uint8Array(slab, slabUsed, length)
  slabUsed += (length + 7) & ~7
  if (length > 64) copy.set(source.subarray(start, start + length))
  else for (let i = 0; i < length; i++) copy[i] = source[start + i] as number
  return copy
}
