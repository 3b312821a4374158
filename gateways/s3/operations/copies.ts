import type { Vault } from '../../../owner-client/index.ts'
import { type Content, sliceContent } from '../../../owner-client/index.ts'
import { type Call, type Operation, vaultOf } from '../call.ts'
import {
  type Algorithm,
  algorithmNamed,
  checksumElement,
  checksumElements,
  Digester,
  type Digests,
} from '../checksums.ts'
import { isModified, preconditionFailed } from '../conditions.ts'
import { invalidArgument, S3Error } from '../errors.ts'
import { attributesOf, fieldsIn, isoTime, quoted, type S3Object } from '../object.ts'
import { checkKey, cut, decodeUri, parseQuery } from '../request.ts'
import { tagsInHeader } from '../tags.ts'
import { xmlOf } from '../xml.ts'
import { maxPartBytes, partTarget } from './multipart.ts'
import { bytesOf, findObject, type Span } from './reads.ts'
import { checkOf } from './writes.ts'

interface Source {
  vault: Vault
  object: S3Object
  isByVersion: boolean
}

async function sourceOf({ headers, buckets, access }: Call): Promise<Source> {
  const named = headers.get('x-amz-copy-source') ?? ''
  const [path, query] = cut(named, '?')
  const [bucket, key] = cut(decodeUri(path).replace(/^\//, ''), '/')
  const parameters = new Map(parseQuery(query))
  const versionId = parameters.get('versionId')
  if (!bucket || !key || parameters.size > (versionId === undefined ? 0 : 1)) {
    throw invalidArgument('x-amz-copy-source', named, 'The source must be BUCKET/KEY, percent-encoded.')
  }
  const vault = await buckets.current(access, bucket)
  let object: S3Object
  try {
    object = findObject(vault, checkKey(key), versionId)
  } catch (error) {
    if (!(error instanceof S3Error && error.code === 'MethodNotAllowed')) throw error
    throw new S3Error('InvalidRequest', 'The source of a copy cannot be a delete marker.')
  }
  if (!isModified(object, headers, 'x-amz-copy-source-')) throw preconditionFailed('x-amz-copy-source-If-None-Match')
  return { vault, object, isByVersion: versionId !== undefined }
}

const isShareable = ({ vault, object }: Source, into: Vault) => vault === into && object.info.kind !== 'link'

/** Reads a span for its digests. Within one vault the bytes are then shared, and otherwise they are stored again. */
async function carry(
  call: Call,
  source: Source,
  into: Vault,
  span: Span,
  algorithm: Algorithm | undefined,
): Promise<Digests & { content: Content }> {
  const digester = new Digester(algorithm)
  const bytes = bytesOf(call, source.vault, source.object, span)
  if (isShareable(source, into)) {
    for await (const slice of bytes) digester.update(slice)
    return { ...digester.result(), content: sliceContent(source.object.info.content, span.start, span.end) }
  }
  using _memory = await call.memory.up.reserve(span.end - span.start, call.signal)
  const content = await into.stage(digester.watch(bytes), { signal: call.signal })
  return { ...digester.result(), content }
}

function replaces({ headers }: Call, name: string): boolean {
  const directive = headers.get(name) ?? 'COPY'
  if (directive !== 'COPY' && directive !== 'REPLACE') throw invalidArgument(name, directive, 'Use COPY or REPLACE.')
  return directive === 'REPLACE'
}

export const copyObject: Operation = async (call) => {
  const { headers, key, signal } = call
  const fields = replaces(call, 'x-amz-metadata-directive') ? fieldsIn(headers) : undefined
  const tags = replaces(call, 'x-amz-tagging-directive') ? tagsInHeader(headers.get('x-amz-tagging')) : undefined
  const [asked, check] = [algorithmNamed(headers.get('x-amz-checksum-algorithm')), checkOf(call)]
  const [vault, source] = await Promise.all([vaultOf(call), sourceOf(call)])
  const { info, size, ...original } = source.object
  const changes = fields || tags || asked || source.isByVersion || headers.has('x-amz-storage-class')
  if (source.vault === vault && info.path === key && !changes) {
    throw new S3Error('InvalidRequest', 'A copy of an object onto itself must change its metadata.')
  }
  call.keepAlive()
  const algorithm = asked ?? original.checksum?.algorithm
  const isKnown = isShareable(source, vault) && algorithm === original.checksum?.algorithm
  const { content, ...hashes } = isKnown
    ? { ...original, content: info.content }
    : await carry(call, source, vault, { start: 0, end: size }, algorithm)
  const labels = { fields: fields ?? original.fields, tags: tags ?? original.tags }
  const attributes = { ...attributesOf({ ...hashes, ...labels }), executable: info.executable }
  const { version, storedMs } = await vault.link(key, content, { check, signal, attributes })
  const result = { LastModified: isoTime(storedMs), ETag: quoted(hashes.etag), ...checksumElements(hashes.checksum) }
  return {
    headers: { 'x-amz-version-id': version, 'x-amz-copy-source-version-id': info.version },
    xml: xmlOf('CopyObjectResult', result),
  }
}

function copiedSpan(range: string | undefined, size: number): Span {
  if (range === undefined) return { start: 0, end: size }
  const [, first, last] = /^bytes=(\d{1,15})-(\d{1,15})$/.exec(range) ?? []
  if (first && Number(first) <= Number(last) && Number(last) < size)
    return { start: Number(first), end: Number(last) + 1 }
  throw invalidArgument('x-amz-copy-source-range', range, `It must be bytes=FIRST-LAST, within the ${size} bytes.`)
}

export const uploadPartCopy: Operation = async (call) => {
  const [{ vault, id, number, algorithm }, source] = await Promise.all([partTarget(call), sourceOf(call)])
  const { info, size, etag, checksum } = source.object
  const span = copiedSpan(call.headers.get('x-amz-copy-source-range'), size)
  if (span.end - span.start > maxPartBytes) throw new S3Error('InvalidRequest', 'A part has at most 5 GiB.')
  call.keepAlive()
  // A part's ETag is its MD5, which is known without reading only for the whole of an object that was sent whole.
  const isKnown =
    span.end - span.start === size && !etag.includes('-') && (!algorithm || algorithm === checksum?.algorithm)
  const staged =
    isKnown && isShareable(source, vault)
      ? { size, etag, checksum: algorithm && checksum, content: info.content }
      : await carry(call, source, vault, span, algorithm)
  const part = call.uploads.addPart(id, { ...staged, number })
  const result = { LastModified: isoTime(part.storedMs), ETag: quoted(part.etag), ...checksumElement(part.checksum) }
  return { headers: { 'x-amz-copy-source-version-id': info.version }, xml: xmlOf('CopyPartResult', result) }
}
