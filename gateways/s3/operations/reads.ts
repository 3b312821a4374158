import { utf8 } from '../../../crypto/bytes.ts'
import type { Deletion, FileInfo, FileView, Vault } from '../../../owner-client/index.ts'
import { type Call, type Operation, vaultOf } from '../call.ts'
import { type Checksum, checksumElement, checksumElements, checksumHeaders, typeOf } from '../checksums.ts'
import { isModified, isSameObject, noSuchKey } from '../conditions.ts'
import { invalidArgument, notImplemented, S3Error } from '../errors.ts'
import { contentHeaders, headerValue, httpTime, maxParts, objectOf, partsOf, quoted, type S3Object } from '../object.ts'
import { numberIn } from '../request.ts'
import type { Reply } from '../response.ts'
import { xmlOf } from '../xml.ts'
import { pageOf, pageSizeIn } from './paging.ts'

/** From `start` up to `end`, exclusive. */
export interface Span {
  start: number
  end: number
}

export const markerHeaders = (version: number) => ({ 'x-amz-delete-marker': 'true', 'x-amz-version-id': `${version}` })

/** What a key holds, or else the deletion that emptied it. */
export function newestOf(files: FileView, key: string): FileInfo | Deletion | undefined {
  return files.current(key) ?? files.versions(key).find(() => true)
}

function versionWithId(vault: Vault, key: string, versionId: string): FileInfo | Deletion {
  if (!/^([1-9]\d{0,14}|null)$/.test(versionId)) throw invalidArgument('versionId', versionId, 'Invalid version ID.')
  const version = versionId === 'null' ? undefined : vault.files.version(key, Number(versionId))
  if (version) return version
  throw new S3Error('NoSuchVersion', 'The specified version does not exist.', { Key: key, VersionId: versionId })
}

/** From the vault's files as they stand. */
export function findObject(vault: Vault, key: string, versionId: string | undefined): S3Object {
  const version = versionId === undefined ? newestOf(vault.files, key) : versionWithId(vault, key, versionId)
  if (version && version.kind !== 'deletion') return objectOf(version)
  if (!version || versionId === undefined) throw noSuchKey(key, version ? markerHeaders(version.version) : {})
  const headers = { ...markerHeaders(version.version), 'last-modified': httpTime(version.storedMs), allow: 'DELETE' }
  throw new S3Error('MethodNotAllowed', 'That version is a delete marker.', { ResourceType: 'DeleteMarker' }, headers)
}

export async function* bytesOf(
  call: Call,
  vault: Vault,
  { info }: S3Object,
  { start, end }: Span,
): AsyncGenerator<Uint8Array> {
  if (start === end) return
  if (info.target !== undefined) return yield utf8(info.target).subarray(start, end)
  using _memory = await call.memory.down.reserve(end - start, call.signal)
  yield* vault.read(info, { range: { first: start, last: end - 1 }, signal: call.signal })
}

/** As in S3, a header that is not one well-formed range of bytes is ignored. */
export function spanInRange(range: string, size: number): Span | undefined {
  const [, first = '', last = ''] = /^bytes=(\d*)-(\d*)$/.exec(range) ?? []
  if (!(first || last) || (first && last && Number(last) < Number(first))) return undefined
  const start = first ? Number(first) : Math.max(0, size - Number(last))
  if (start < size) return { start, end: first && last ? Math.min(size, Number(last) + 1) : size }
  const details = { RangeRequested: range, ActualObjectSize: size }
  throw new S3Error('InvalidRange', 'The range is not satisfiable.', details, { 'content-range': `bytes */${size}` })
}

interface Selection {
  /** Undefined for the whole object. */
  span?: Span | undefined
  checksum?: Checksum | undefined
  partCount?: number | undefined
}

function select({ headers, query }: Call, object: S3Object): Selection {
  const [range, number] = [headers.get('range'), numberIn(query, 'partNumber', 1, maxParts)]
  if (number === undefined) {
    const span = range && isSameObject(object, headers.get('if-range')) ? spanInRange(range, object.size) : undefined
    return { span, checksum: !span || span.end - span.start === object.size ? object.checksum : undefined }
  }
  if (range) throw new S3Error('InvalidRequest', 'A request takes a Range or a partNumber, not both.')
  const parts = partsOf(object)
  if (!parts) throw notImplemented('reading by part number where the parts have so many different sizes')
  const part = parts[number - 1]
  if (!part) {
    const details = { PartNumberRequested: number, ActualPartCount: parts.length }
    throw new S3Error('InvalidPartNumber', 'The object has no such part.', details)
  }
  const start = parts.slice(0, number - 1).reduce((sum, { size }) => sum + size, 0)
  const partCount = object.etag.includes('-') ? parts.length : undefined
  return { span: { start, end: start + part.size }, checksum: part.checksum, partCount }
}

const identityOf = ({ info }: S3Object) => ({
  'last-modified': httpTime(info.storedMs),
  'x-amz-version-id': info.version,
})

export const responseOverrides = contentHeaders.map((name) => `response-${name}`)

async function readObject(call: Call, withBody: boolean): Promise<Reply> {
  const vault = await vaultOf(call)
  const object = findObject(vault, call.key, call.query.get('versionId'))
  const overrides = contentHeaders.flatMap((name): [string, string][] => {
    const value = call.query.get(`response-${name}`)
    return value === undefined ? [] : [[name, value]]
  })
  const fields = Object.fromEntries(
    [...object.fields, ...overrides].map(([name, text]) => [name, headerValue(name, text)]),
  )
  const validators = { ...identityOf(object), etag: quoted(object.etag) }
  if (!isModified(object, call.headers)) {
    return {
      status: 304,
      headers: { ...validators, 'cache-control': fields['cache-control'], expires: fields.expires },
    }
  }
  const { span, checksum, partCount } = select(call, object)
  const { start, end } = span ?? { start: 0, end: object.size }
  const isPartial = span !== undefined && end > start
  const wantsChecksum = call.headers.get('x-amz-checksum-mode')?.toUpperCase() === 'ENABLED'
  const headers = {
    'content-type': 'binary/octet-stream',
    ...fields,
    ...validators,
    ...(wantsChecksum && checksumHeaders(checksum, object.checksum && typeOf(object.checksum))),
    'accept-ranges': 'bytes',
    'content-length': end - start,
    'content-range': isPartial ? `bytes ${start}-${end - 1}/${object.size}` : undefined,
    'x-amz-mp-parts-count': partCount,
    'x-amz-tagging-count': object.tags.length || undefined,
  }
  return { status: isPartial ? 206 : 200, headers, body: withBody ? bytesOf(call, vault, object, { start, end }) : [] }
}

export const getObject: Operation = (call) => readObject(call, true)
export const headObject: Operation = (call) => readObject(call, false)

function describeParts({ headers }: Call, object: S3Object) {
  const parts = object.partSizes && partsOf(object)
  if (!parts) return undefined
  if (!object.checksum) return { PartsCount: parts.length }
  const [after, size] = [numberIn(headers, 'x-amz-part-number-marker') ?? 0, pageSizeIn(headers, 'x-amz-max-parts')]
  const all = parts.map((part, i) => ({ PartNumber: i + 1, Size: part.size, ...checksumElement(part.checksum) }))
  const { page, last } = pageOf(all.slice(after), size)
  const markers = { PartNumberMarker: after, NextPartNumberMarker: page.at(-1)?.PartNumber }
  return { PartsCount: parts.length, ...markers, MaxParts: size, IsTruncated: last !== undefined, Part: page }
}

export const getObjectAttributes: Operation = async (call) => {
  const object = findObject(await vaultOf(call), call.key, call.query.get('versionId'))
  if (!isModified(object, call.headers)) return { status: 304, headers: identityOf(object) }
  const { checksum } = object
  const all = {
    ETag: object.etag,
    // Here alone S3 leaves out a composite checksum's count of parts.
    Checksum: checksum && {
      ...checksumElements(checksum),
      ...checksumElement({ ...checksum, value: checksum.value.replace(/-\d+$/, '') }),
    },
    ObjectParts: describeParts(call, object),
    StorageClass: 'STANDARD',
    ObjectSize: object.size,
  }
  const asked = call.headers.get('x-amz-object-attributes') ?? ''
  const wanted = asked.split(',').map((name) => name.trim())
  if (!wanted.every((name) => Object.hasOwn(all, name))) {
    throw invalidArgument('x-amz-object-attributes', asked, `The attributes are ${Object.keys(all).join(', ')}.`)
  }
  const fields = Object.fromEntries(Object.entries(all).filter(([name]) => wanted.includes(name)))
  return { headers: identityOf(object), xml: xmlOf('GetObjectAttributesResponse', fields) }
}
