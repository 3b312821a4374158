import { concat } from 'uint8arrays/concat'
import { equalBytes } from '../../../crypto/bytes.ts'
import { rowOf } from '../../../crypto/erasure/code.ts'
import { combine } from '../../../crypto/erasure/kernel.ts'
import { DamagedError, present, StrewError } from '../../../crypto/errors.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { maxBlockBytes } from '../../../crypto/segment.ts'
import { provide } from '../../../platform/tpm/software/packages.ts'
import { median, rate, result, timed } from '../results.ts'
import type { Case } from '../rig.ts'

const k = 4
const rows = [10, 20, 30, 40].map((point) => rowOf(point, k))
const stripeBytes = k * maxBlockBytes

/** The seconds that the kernel takes to make four coded pieces from `bytes` of data, as a relay does. */
export function kernelSeconds(
  bytes: number,
  blocks = rows.map(() => systemRandom(maxBlockBytes)),
  into?: Uint8Array[],
) {
  return timed(() => {
    for (let done = 0; done < bytes; done += stripeBytes) combine(rows, blocks, into)
  })
}

/** Both write four rows from four blocks into buffers that they use again. */
export const kernel: Case = async function* ({ sizeBytes, runs }) {
  const path = (await provide('baselines')).library('libisal.so.2')
  if (!path) throw new StrewError('ISA-L is missing. Install libisal2.')
  const isal = (await import('koffi')).default.load(path)
  const initTables = isal.func('void ec_init_tables(int, int, void *, void *)')
  const encode = isal.func('void ec_encode_data(int, int, int, void *, void **, void **)')
  const fresh = () => rows.map(() => Buffer.allocUnsafeSlow(maxBlockBytes))
  const [blocks, ours, theirs] = [rows.map(() => systemRandom(maxBlockBytes)), fresh(), fresh()]
  const tables = Buffer.allocUnsafeSlow(32 * k * rows.length)
  initTables(k, rows.length, concat(rows), tables)
  const [own, baseline]: [number[], number[]] = [[], []]
  for (let i = 0; i < 3 * runs; i++) {
    own.push(await kernelSeconds(sizeBytes, blocks, ours))
    baseline.push(
      await timed(() => {
        for (let done = 0; done < sizeBytes; done += stripeBytes)
          encode(maxBlockBytes, k, rows.length, tables, blocks, theirs)
      }),
    )
  }
  if (!ours.every((block, i) => equalBytes(block, present(theirs[i]))))
    throw new DamagedError('the kernel and ISA-L disagree')
  yield result(rate('GF(2^8) kernel', sizeBytes, median(own)), {
    baseline: rate('ISA-L', sizeBytes, median(baseline)),
    target: { atLeast: 0.25 },
  })
}
