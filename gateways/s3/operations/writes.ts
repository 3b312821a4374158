import * as z from 'zod'
import { kindOf } from '../../../crypto/errors.ts'
import type { Conditions, Vault } from '../../../owner-client/index.ts'
import { maxBatchedBytes, maxFileBytes } from '../../../owner-client/index.ts'
import { isRemoved } from '../buckets.ts'
import { type Call, type Operation, vaultOf, xmlPayload } from '../call.ts'
import { type Algorithm, checksumHeaders } from '../checksums.ts'
import { writeCheck } from '../conditions.ts'
import { asS3Error, notImplemented, S3Error } from '../errors.ts'
import { attributesOf, labelsIn, quoted } from '../object.ts'
import { Payload } from '../payload.ts'
import { checkKey } from '../request.ts'
import { readXml, xmlOf } from '../xml.ts'
import { markerHeaders } from './reads.ts'

const maxKeysPerDelete = 1000

export const checkOf = ({ key, headers }: Call) =>
  writeCheck(key, headers.get('if-match'), headers.get('if-none-match'))

/** The data of an object or a part. */
export function dataPayload(call: Call, maxBytes: number, algorithm?: Algorithm): Payload {
  if (!call.headers.has('content-length') && !call.headers.has('transfer-encoding')) {
    throw new S3Error('MissingContentLength', 'The request needs a Content-Length.')
  }
  return new Payload(call, { maxBytes, tooLarge: 'EntityTooLarge', algorithm })
}

/** For a write that can be made twice. It saves reading the log first: the write itself finds out a removed vault. */
async function optimistically<T>(call: Call, vault: Vault, write: (vault: Vault) => Promise<T>): Promise<T> {
  try {
    return await write(vault)
  } catch (error) {
    if (!isRemoved(vault)) throw error
    return write(await vaultOf(call))
  }
}

export const putObject: Operation = async (call) => {
  const { key, signal } = call
  const [labels, check, payload] = [labelsIn(call.headers), checkOf(call), dataPayload(call, maxFileBytes)]
  const options = { check, signal, attributes: () => attributesOf({ ...labels, ...payload.digests }) }
  const putSmall = async () => {
    const vault = await call.buckets.known(call.access, call.bucket)
    const bytes = await payload.whole()
    return optimistically(call, vault, (target) => target.put(key, bytes, options))
  }
  const putLarge = async () => {
    using _memory = await call.memory.up.reserve(payload.length, signal)
    return await (await vaultOf(call)).put(key, payload, options)
  }
  const { version } = await (payload.length !== undefined && payload.length <= maxBatchedBytes
    ? putSmall()
    : putLarge())
  const { etag, checksum } = payload.digests
  return { headers: { etag: quoted(etag), 'x-amz-version-id': version, ...checksumHeaders(checksum) } }
}

const cannotDestroy = () =>
  notImplemented(
    "deleting a version by its ID: old versions stay for the vault's `--keep`, and `strew prune` frees them",
  )

/**
 * `strew put` records each folder, and one shows as a key once it is empty. In S3 a folder goes with its last object,
 * and clients count on that when they empty a bucket.
 */
async function deleteKey(vault: Vault, key: string, check: Conditions['check']): Promise<number | undefined> {
  const version = await vault.delete(key, { check })
  const { files } = vault
  const folders = [...key.matchAll(/\/(?!$)/g)].map(({ index }) => key.slice(0, index + 1))
  for (const folder of version === undefined ? [] : folders.reverse()) {
    const recorded = files.current(folder)
    if (recorded?.kind !== 'folder') continue
    if (files.list({ prefix: folder }).next().value?.path !== folder) break
    await vault.delete(folder, { ifVersion: recorded.version }).catch((error: unknown) => {
      if (kindOf(error) !== 'conflict') throw error
    })
  }
  return version
}

export const deleteObject: Operation = async (call) => {
  const vault = await call.buckets.known(call.access, call.bucket)
  if (call.query.has('versionId')) throw cannotDestroy()
  const check = checkOf(call)
  const version = await optimistically(call, vault, (target) => deleteKey(target, call.key, check))
  return { status: 204, headers: version === undefined ? {} : markerHeaders(version) }
}

const doomedSchema = z.looseObject({ Key: z.string(), VersionId: z.string().optional(), ETag: z.string().optional() })
const deleteDocument = {
  root: 'Delete',
  repeated: 'Object',
  schema: z.object({
    Object: z.array(doomedSchema).max(maxKeysPerDelete),
    Quiet: z.string().trim().pipe(z.stringbool()).optional(),
  }),
}

async function deleteOne(vault: Vault, { Key, VersionId, ETag, ...others }: z.infer<typeof doomedSchema>) {
  try {
    const [other] = Object.keys(others)
    if (other) throw notImplemented(`deleting by ${other}`)
    if (VersionId) throw cannotDestroy()
    const version = await deleteKey(vault, checkKey(Key), writeCheck(Key, ETag))
    return { Deleted: { Key, DeleteMarker: version === undefined ? undefined : true, DeleteMarkerVersionId: version } }
  } catch (cause) {
    const { code, message } = asS3Error(cause)
    return { Error: { Key, VersionId, Code: code, Message: message } }
  }
}

/** The deletions start together, so they share log entries. */
export const deleteObjects: Operation = async (call) => {
  const [vault, payload] = [await vaultOf(call), xmlPayload(call)]
  if (!payload.isChecked) throw new S3Error('InvalidRequest', 'The request needs a Content-MD5 or a checksum.')
  const { Object: doomed, Quiet } = readXml(await payload.whole(), deleteDocument)
  const results = await Promise.all(doomed.map((each) => deleteOne(vault, each)))
  return { xml: xmlOf('DeleteResult', ...results.filter((result) => !Quiet || 'Error' in result)) }
}
