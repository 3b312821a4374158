import type { CommonPrefix, Deletion, FileInfo } from '../../../owner-client/index.ts'
import { type Call, type Operation, ownerOf, vaultOf } from '../call.ts'
import { typeOf } from '../checksums.ts'
import { invalidArgument } from '../errors.ts'
import { isoTime, objectOf, quoted } from '../object.ts'
import { numberIn } from '../request.ts'
import { xmlOf } from '../xml.ts'
import { cursorOf, markerIn, pageOf, pageSizeIn, scopeIn } from './paging.ts'
import { newestOf } from './reads.ts'

const isPrefix = (entry: object): entry is CommonPrefix => 'isPrefix' in entry

function summaryOf(info: FileInfo) {
  const { etag, size, checksum } = objectOf(info)
  return {
    LastModified: isoTime(info.storedMs),
    ETag: quoted(etag),
    ChecksumAlgorithm: checksum?.algorithm,
    ChecksumType: checksum && typeOf(checksum),
    Size: size,
    StorageClass: 'STANDARD',
  }
}

/** A page is read in one step, so it shows the vault as it was at one moment. */
async function listKeys(call: Call, after: string | undefined, withOwner: boolean) {
  const { prefix, delimiter, shown, echo } = scopeIn(call.query)
  const size = pageSizeIn(call.query, 'max-keys')
  const { files } = await vaultOf(call)
  const { page, last } = pageOf(files.list({ prefix, delimiter, after }), size)
  const entries = {
    Contents: page
      .flatMap((entry) => (isPrefix(entry) ? [] : entry))
      .map((info) => ({
        Key: shown(info.path),
        ...summaryOf(info),
        Owner: withOwner ? ownerOf(info.author) : undefined,
      })),
    CommonPrefixes: page.filter(isPrefix).map(({ path }) => ({ Prefix: shown(path) })),
  }
  const head = { Name: call.bucket, ...echo, MaxKeys: size, IsTruncated: last !== undefined }
  return { head, entries, shown, count: page.length, next: last?.path }
}

export const listObjects: Operation = async (call) => {
  const marker = call.query.get('marker') ?? ''
  const { head, entries, shown, next } = await listKeys(call, marker, true)
  const markers = { Marker: shown(marker), NextMarker: head.Delimiter && shown(next) }
  return { xml: xmlOf('ListBucketResult', head, markers, entries) }
}

export const listObjectsV2: Operation = async (call) => {
  const { query } = call
  const type = query.get('list-type') ?? ''
  if (type !== '2') throw invalidArgument('list-type', type, 'The only list type is 2.')
  const after = markerIn(query) ?? query.get('start-after')
  const { head, entries, shown, count, next } = await listKeys(call, after, query.get('fetch-owner') === 'true')
  const markers = {
    KeyCount: count,
    StartAfter: shown(query.get('start-after')),
    ContinuationToken: query.get('continuation-token'),
    NextContinuationToken: next && cursorOf(next),
  }
  return { xml: xmlOf('ListBucketResult', head, markers, entries) }
}

export const listObjectVersions: Operation = async (call) => {
  const { query } = call
  const { prefix, delimiter, shown, echo, folderOf } = scopeIn(query)
  const [size, after] = [pageSizeIn(query, 'max-keys'), query.get('key-marker') ?? '']
  const versionMarker = query.get('version-id-marker') ?? ''
  if (versionMarker && !after) throw invalidArgument('version-id-marker', versionMarker, 'It needs a key-marker.')
  const before = versionMarker ? numberIn(query, 'version-id-marker', 1) : undefined
  const { files } = await vaultOf(call)
  function* remaining() {
    if (before && after.startsWith(prefix) && !folderOf(after)) yield* files.versions(after, before)
    yield* files.listVersions({ prefix, delimiter, after })
  }
  const { page, last } = pageOf(remaining(), size)

  const elementOf = (described: FileInfo | Deletion) => {
    const { path, storedMs, author } = described
    const IsLatest =
      described.kind === 'deletion' ? newestOf(files, path)?.version === described.version : described.current
    const head = { Key: shown(path), VersionId: described.version, IsLatest, Owner: ownerOf(author) }
    return described.kind === 'deletion'
      ? { DeleteMarker: { ...head, LastModified: isoTime(storedMs) } }
      : { Version: { ...head, ...summaryOf(described) } }
  }
  const head = {
    Name: call.bucket,
    ...echo,
    KeyMarker: shown(after),
    VersionIdMarker: versionMarker,
    NextKeyMarker: shown(last?.path),
    NextVersionIdMarker: last && !isPrefix(last) ? last.version : undefined,
    MaxKeys: size,
    IsTruncated: last !== undefined,
  }
  const CommonPrefixes = page.filter(isPrefix).map(({ path }) => ({ Prefix: shown(path) }))
  const versions = page.flatMap((entry) => (isPrefix(entry) ? [] : elementOf(entry)))
  return { xml: xmlOf('ListVersionsResult', head, ...versions, { CommonPrefixes }) }
}
