import { compare } from 'uint8arrays/compare'
import * as z from 'zod'
import { utf8 } from '../../../crypto/bytes.ts'
import { kindOf, present } from '../../../crypto/errors.ts'
import type { Client } from '../../../owner-client/index.ts'
import { Turns } from '../../../platform/turns.ts'
import { type Call, type Operation, ownerOf, vaultOf, xmlPayload } from '../call.ts'
import { notImplemented, S3Error } from '../errors.ts'
import { isoTime } from '../object.ts'
import { numberIn } from '../request.ts'
import { region } from '../sigv4.ts'
import { readXml, xmlOf } from '../xml.ts'
import { cursorOf, markerIn } from './paging.ts'

const maxBuckets = 10_000
const byBytes = (a: string, b: string) => compare(utf8(a), utf8(b))

export const listBuckets: Operation = async ({ client, access, query }) => {
  const most = numberIn(query, 'max-buckets', 1, maxBuckets) ?? maxBuckets
  const [prefix, after] = [query.get('prefix'), markerIn(query) ?? '']
  const found = (await client.listVaults())
    .filter(({ id }) => id === (access.vault?.id ?? id))
    .map(({ id, label }) => ({
      Name: access.vault?.name ?? label,
      // A client keeps only the log's last entry. In S3 too this date moves when a bucket is changed.
      CreationDate: isoTime(present(client.knownVault(id)).head.timeMs),
      BucketRegion: region,
    }))
    .filter(({ Name }) => Name.startsWith(prefix ?? '') && byBytes(Name, after) > 0)
    .filter(({ BucketRegion }) => BucketRegion === (query.get('bucket-region') ?? region))
    .sort((a, b) => byBytes(a.Name, b.Name))
  const last = found.length > most ? found[most - 1] : undefined
  const page = { Buckets: { Bucket: found.slice(0, most) }, ContinuationToken: last && cursorOf(last.Name) }
  return { xml: xmlOf('ListAllMyBucketsResult', { Owner: ownerOf(client.user), ...page, Prefix: prefix }) }
}

/** S3's rules for a new bucket. A vault that was made elsewhere is a bucket whatever its name. */
const isBucketName = (name: string) =>
  /^[a-z\d][a-z\d.-]{1,61}[a-z\d]$/.test(name) && !name.includes('..') && !/^\d+(\.\d+){3}$/.test(name)

const bucketConfiguration = {
  root: 'CreateBucketConfiguration',
  schema: z.looseObject({ LocationConstraint: z.string().optional() }),
}

async function refuseIfTaken(call: Call): Promise<void> {
  const details = { BucketName: call.bucket }
  const vault = await vaultOf(call).catch((error: unknown) => {
    if (!(error instanceof S3Error && error.code === 'NoSuchBucket')) throw error
  })
  if (!vault) return
  if (vault.info.role === 'owner') throw new S3Error('BucketAlreadyOwnedByYou', 'You own this bucket already.', details)
  throw new S3Error('BucketAlreadyExists', 'A vault of this name is shared with you.', details)
}

/** Nothing in the network keeps names unique, so two requests for one new bucket must not both find it missing. */
const creations = new Turns<Client>()

export const createBucket: Operation = async (call) => {
  const { client, access, bucket } = call
  const body = await xmlPayload(call).whole()
  const { LocationConstraint: _anywhere, ...others } = body.length > 0 ? readXml(body, bucketConfiguration) : {}
  const [other] = Object.entries(others).filter(([, value]) => value !== '')
  if (other) throw notImplemented(`${other[0]} in a bucket's configuration`)
  await creations.take(client, async () => {
    // rclone creates each bucket that it writes to, and goes on when it hears that the bucket exists.
    await refuseIfTaken(call)
    if (access.vault) throw new S3Error('AccessDenied', 'This access key cannot create buckets.')
    if (!isBucketName(bucket)) {
      const rule = 'A name has 3 to 63 lower-case letters, digits, dots and hyphens, and a letter or digit at each end.'
      throw new S3Error('InvalidBucketName', rule, { BucketName: bucket })
    }
    await client.createVault(bucket)
  })
  return { headers: { location: `/${bucket}` } }
}

export const deleteBucket: Operation = async (call) => {
  if (call.access.vault) throw new S3Error('AccessDenied', 'This access key cannot delete buckets.')
  const vault = await vaultOf(call)
  await call.client.removeVault(vault, { ifEmpty: true }).catch((error: unknown) => {
    if (kindOf(error) !== 'conflict' || vault.files.count === 0) throw error
    throw new S3Error('BucketNotEmpty', 'The bucket is not empty.', { BucketName: call.bucket })
  })
  return { status: 204 }
}

export const headBucket: Operation = async (call) => {
  await vaultOf(call)
  return { headers: { 'x-amz-bucket-region': region } }
}

/** An empty constraint means us-east-1. */
export const getBucketLocation: Operation = async (call) => {
  await vaultOf(call)
  return { xml: xmlOf('LocationConstraint') }
}

export const getBucketVersioning: Operation = async (call) => {
  await vaultOf(call)
  return { xml: xmlOf('VersioningConfiguration', { Status: 'Enabled' }) }
}

const versioningConfiguration = {
  root: 'VersioningConfiguration',
  schema: z.object({ Status: z.enum(['Enabled', 'Suspended']), MfaDelete: z.enum(['Enabled', 'Disabled']).optional() }),
}

export const putBucketVersioning: Operation = async (call) => {
  await vaultOf(call)
  const { Status, MfaDelete } = readXml(await xmlPayload(call).whole(), versioningConfiguration)
  if (Status === 'Suspended') throw notImplemented('suspending versions: a vault always keeps them, for its `--keep`')
  if (MfaDelete === 'Enabled') throw notImplemented('MFA delete')
  return {}
}
