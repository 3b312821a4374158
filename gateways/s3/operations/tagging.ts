import * as z from 'zod'
import { kindOf } from '../../../crypto/errors.ts'
import { type Call, type Operation, vaultOf, xmlPayload } from '../call.ts'
import { notImplemented } from '../errors.ts'
import { attributesOf } from '../object.ts'
import { checkTags, type Tags } from '../tags.ts'
import { readXml, xmlOf } from '../xml.ts'
import { findObject } from './reads.ts'

const maxTries = 8

const tagSchema = z.object({ Key: z.string(), Value: z.string() })
const taggingDocument = {
  root: 'Tagging',
  repeated: 'Tag',
  schema: z.object({ TagSet: z.union([z.object({ Tag: z.array(tagSchema) }), z.string().trim().max(0)]) }),
}

export const getObjectTagging: Operation = async (call) => {
  const { tags, info } = findObject(await vaultOf(call), call.key, call.query.get('versionId'))
  const TagSet = { Tag: tags.map(([Key, Value]) => ({ Key, Value })) }
  return { headers: { 'x-amz-version-id': info.version }, xml: xmlOf('Tagging', { TagSet }) }
}

/** A version never changes, so new tags make a new one of the same bytes. It never covers another writer's version. */
async function retag(call: Call, tags: Tags): Promise<{ 'x-amz-version-id': number }> {
  for (let tries = 1; ; tries++) {
    const vault = await vaultOf(call)
    const object = findObject(vault, call.key, call.query.get('versionId'))
    const { path, content, version, current, kind, modifiedMs, executable } = object.info
    if (JSON.stringify(tags) === JSON.stringify(object.tags)) return { 'x-amz-version-id': version }
    if (!current || kind === 'link') throw notImplemented('changing the tags of an old version or a symbolic link')
    const attributes = { ...attributesOf({ ...object, tags }), modifiedMs, executable }
    try {
      return { 'x-amz-version-id': (await vault.link(path, content, { ifVersion: version, attributes })).version }
    } catch (error) {
      if (kindOf(error) !== 'conflict' || tries === maxTries) throw error
    }
  }
}

export const putObjectTagging: Operation = async (call) => {
  const { TagSet } = readXml(await xmlPayload(call).whole(), taggingDocument)
  const tags: Tags = typeof TagSet === 'string' ? [] : TagSet.Tag.map(({ Key, Value }) => [Key, Value])
  return { headers: await retag(call, checkTags(tags)) }
}

export const deleteObjectTagging: Operation = async (call) => ({ status: 204, headers: await retag(call, []) })
