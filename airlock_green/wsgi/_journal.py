"""The former home of this name, until the Flask extension imports it from the new one."""

from ._request_log import logger as logger
