import * as z from 'zod'
import { toHex } from '../crypto/bytes.ts'
import { systemCodeOf } from '../crypto/errors.ts'
import { vaultIdSchema } from '../crypto/ids.ts'
import type { Random } from '../crypto/random.ts'
import { count, decodeRecord, encodeRecord } from '../crypto/record.ts'
import { type Disk, replaceFile } from '../platform/disk.ts'
import type { Role } from './transport.ts'

// The operator's order is a file in the peer's folder, so it holds across restarts. Each role answers in a file of its
// own, and names the order that it answers. So an earlier answer is told from a fresh one without any clock.
const folder = 'drain'
const orderName = 'ordered'
const orderBytes = 16
const maxProgressBytes = 16 * 2 ** 20

/** How often a role should call `reportDrain`. */
export const drainEveryMs = 2000

const remainderSchema = z.object({
  /** Absent for what belongs to no vault. */
  vault: vaultIdSchema.optional(),
  pieces: count.optional(),
  codewords: count.optional(),
  /** Of the vault's key. */
  shares: count.optional(),
  /** Shares of users' passphrase escrows. */
  escrows: count.optional(),
  audits: count.optional(),
  /** Why it cannot move by itself, and what to run, in whole sentences. */
  stuck: z.string().optional(),
})
/** What one vault still counts on a role for. To be listed at all, even with no counts, is to be unfinished. */
export type Remainder = z.infer<typeof remainderSchema>

const progressSchema = z.object({ order: z.string(), left: z.array(remainderSchema) })

async function readIfThere(disk: Disk, name: string, maxBytes: number): Promise<Uint8Array | undefined> {
  try {
    const file = await disk.open(`${folder}/${name}`)
    return await file.read(0, maxBytes).finally(() => file.close())
  } catch (error) {
    if (systemCodeOf(error) !== 'ENOENT') throw error
    return undefined
  }
}

async function currentOrder(disk: Disk): Promise<string | undefined> {
  const bytes = (await isDraining(disk)) ? await readIfThere(disk, orderName, orderBytes) : undefined
  return bytes && toHex(bytes)
}

export async function isDraining(disk: Disk): Promise<boolean> {
  return (await disk.list(folder)).includes(orderName)
}

/** Gives the order, or gives it anew, so that no answer counts unless the role began to look after this call. */
export function orderDrain(disk: Disk, random: Random): Promise<void> {
  return replaceFile(disk, `${folder}/${orderName}`, random(orderBytes))
}

export function cancelDrain(disk: Disk): Promise<void> {
  return disk.remove(`${folder}/${orderName}`)
}

/**
 * While the peer is draining, calls `look` and writes down what it finds. An empty list says that the role is finished.
 * Every role of a peer must call this every `drainEveryMs`, even one that holds nothing: silence is never "finished".
 */
export async function reportDrain(
  disk: Disk,
  role: Role,
  look: () => Remainder[] | Promise<Remainder[]>,
): Promise<void> {
  const order = await currentOrder(disk)
  if (order !== undefined) await replaceFile(disk, `${folder}/${role}`, encodeRecord({ order, left: await look() }))
}

/** Undefined until the role has answered the current order. */
export async function drainProgress(disk: Disk, role: Role): Promise<Remainder[] | undefined> {
  const bytes = await readIfThere(disk, role, maxProgressBytes)
  const progress = bytes && decodeRecord(progressSchema, bytes, `the drain's report of the role ${role}`)
  return progress && progress.order === (await currentOrder(disk)) ? progress.left : undefined
}
