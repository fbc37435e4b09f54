// Loaded only where the config has `acl.http`.
export { ServiceClient } from './client.ts'
export { AclService } from './service.ts'
