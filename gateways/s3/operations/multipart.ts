import type { CommonPrefix } from '../../../owner-client/index.ts'
import { DeniedError } from '../../../owner-client/index.ts'
import { type Call, type Operation, ownerOf, vaultOf } from '../call.ts'
import { algorithmNamed, checksumElement, headerOf, multipartType } from '../checksums.ts'
import { invalidArgument, S3Error } from '../errors.ts'
import { isoTime, labelsIn, maxParts, quoted } from '../object.ts'
import { numberIn } from '../request.ts'
import { xmlOf } from '../xml.ts'
import { pageOf, pageSizeIn, scopeIn } from './paging.ts'
import { dataPayload } from './writes.ts'

export const maxPartBytes = 5 * 2 ** 30

export const uploadIdOf = ({ query }: Call) => query.get('uploadId') ?? ''

export async function writableVault(call: Call) {
  const vault = await vaultOf(call)
  if (vault.info.role === 'reader') throw new DeniedError("the vault's reader may not write")
  return vault
}

export const createMultipartUpload: Operation = async (call) => {
  const { headers, bucket, key } = call
  const [algorithm, asked] = [
    algorithmNamed(headers.get('x-amz-checksum-algorithm')),
    headers.get('x-amz-checksum-type'),
  ]
  if (asked && !algorithm) throw new S3Error('InvalidRequest', 'x-amz-checksum-type needs x-amz-checksum-algorithm.')
  const checksum = algorithm && { algorithm, type: multipartType(algorithm, asked) }
  const plan = { ...labelsIn(headers), checksum }
  const UploadId = call.uploads.create((await writableVault(call)).id, key, plan)
  return {
    headers: { 'x-amz-checksum-algorithm': algorithm, 'x-amz-checksum-type': checksum?.type },
    xml: xmlOf('InitiateMultipartUploadResult', { Bucket: bucket, Key: key, UploadId }),
  }
}

/** The upload and the place in it that a part is meant for. */
export async function partTarget(call: Call) {
  const number = numberIn(call.query, 'partNumber', 1, maxParts)
  if (!number) throw invalidArgument('partNumber', '', 'A part needs a partNumber.')
  const vault = await writableVault(call)
  const { id, plan } = call.uploads.findOpen(vault.id, call.key, uploadIdOf(call))
  return { vault, id, number, algorithm: plan.checksum?.algorithm }
}

export const uploadPart: Operation = async (call) => {
  const { vault, id, number, algorithm } = await partTarget(call)
  const payload = dataPayload(call, maxPartBytes, algorithm)
  using _memory = await call.memory.up.reserve(payload.length, call.signal)
  const content = await vault.stage(payload, { signal: call.signal })
  const { etag, checksum } = call.uploads.addPart(id, { ...payload.digests, number, content })
  return { headers: { etag: quoted(etag), ...(checksum && { [headerOf(checksum.algorithm)]: checksum.value }) } }
}

export const abortMultipartUpload: Operation = async (call) => {
  const { uploads, key } = call
  const [vault, id] = [await vaultOf(call), uploadIdOf(call)]
  await uploads.turns.take(id, async () => uploads.abort(uploads.findOpen(vault.id, key, id).id))
  return { status: 204 }
}

const makerOf = ({ client }: Call) => ({
  Initiator: ownerOf(client.user),
  Owner: ownerOf(client.user),
  StorageClass: 'STANDARD',
})

export const listParts: Operation = async (call) => {
  const { uploads, query, bucket, key } = call
  const [after, size] = [numberIn(query, 'part-number-marker') ?? 0, pageSizeIn(query, 'max-parts')]
  const { id, plan } = uploads.findOpen((await vaultOf(call)).id, key, uploadIdOf(call))
  const { page, last } = pageOf(uploads.parts(id, after, size + 1), size)
  const fields = {
    Bucket: bucket,
    Key: key,
    UploadId: id,
    ...makerOf(call),
    ChecksumAlgorithm: plan.checksum?.algorithm,
    ChecksumType: plan.checksum?.type,
    PartNumberMarker: after,
    NextPartNumberMarker: page.at(-1)?.number ?? 0,
    MaxParts: size,
    IsTruncated: last !== undefined,
    Part: page.map((part) => ({
      PartNumber: part.number,
      LastModified: isoTime(part.storedMs),
      ETag: quoted(part.etag),
      Size: part.size,
      ...checksumElement(part.checksum),
    })),
  }
  return { xml: xmlOf('ListPartsResult', fields) }
}

export const listMultipartUploads: Operation = async (call) => {
  const { query } = call
  const { prefix, shown, echo, folderOf } = scopeIn(query)
  const [size, after] = [pageSizeIn(query, 'max-uploads'), query.get('key-marker') ?? '']
  const afterId = (after && query.get('upload-id-marker')) || undefined
  const open = call.uploads.list((await vaultOf(call)).id, after, afterId)
  let rolledUp = folderOf(after)
  const entries: (CommonPrefix | { path: string; id: string; startedMs: number })[] = []
  for (const { key: path, id, startedMs } of open.filter(({ key }) => key.startsWith(prefix))) {
    const common = folderOf(path)
    if (!common) entries.push({ path, id, startedMs })
    else if (common !== rolledUp) entries.push({ path: common, isPrefix: true })
    rolledUp = common
  }
  const { page, last } = pageOf(entries, size)
  const fields = {
    Bucket: call.bucket,
    ...echo,
    KeyMarker: shown(after),
    UploadIdMarker: afterId ?? '',
    NextKeyMarker: shown(last?.path),
    NextUploadIdMarker: last && 'id' in last ? last.id : undefined,
    MaxUploads: size,
    IsTruncated: last !== undefined,
    Upload: page
      .filter((entry) => 'id' in entry)
      .map(({ path, id, startedMs }) => ({
        Key: shown(path),
        UploadId: id,
        ...makerOf(call),
        Initiated: isoTime(startedMs),
      })),
    CommonPrefixes: page.filter((entry) => 'isPrefix' in entry).map(({ path }) => ({ Prefix: shown(path) })),
  }
  return { xml: xmlOf('ListMultipartUploadsResult', fields) }
}
